import { byProgress, isPromotable } from './election.js'
import { attendanceOf, judgeLoss, planFailover, type FailoverInput } from './failover-plan.js'
import type { Hold } from './hold.js'
import { powerOff } from './hooks.js'
import { namesOf, type Member } from './member.js'
import { consequences } from './notes.js'
import { awaitSilence, detachStandbys, elect, nominate, promote, reversibly } from './promotion.js'
import { judgeFailover } from './quorum-rule.js'
import { refusal } from './refusal.js'
import type { PromotionReport } from './report.js'

/** Replaces a primary that is gone. */
export async function failOver(hold: Hold, input: FailoverInput): Promise<PromotionReport> {
  const { context, survey } = hold
  const { old, charter, notes } = planFailover(input)
  context.report({ step: 'locked', message: `Locked ${namesOf(survey.members)}` })
  const isWanted = (standby: Member): boolean =>
    isPromotable(standby) && (input.to ?? standby.name) === standby.name

  const { succession, dataLoss } = await reversibly(hold, async () => {
    await detachStandbys(hold)
    const silent = await awaitSilence(
      hold,
      (some) => some.some(isWanted) && !judgeFailover(charter, attendanceOf(survey, some)),
    )
    const candidate = await elect(hold, silent, input.to)
    const loss = judgeLoss({ ...input, last: context.lastPrimary() }, charter, candidate)
    await powerOff(hold, old?.server, candidate.server)
    const nominated = await nominate(hold, candidate, { ...charter, name: old?.name })
    // No server shows that its startup process has read the new settings, so the positions get a last look.
    const ahead = silent.filter((standby) => byProgress(standby, candidate) < 0)
    if (ahead.length > 0) throw refusal('changed', `${namesOf(ahead)} received WAL after being detached`)
    return { succession: nominated, dataLoss: loss }
  })

  const followerNotes = await promote(hold, succession, 'failover')
  return {
    kind: 'failover',
    from: old?.name,
    to: succession.candidate.name,
    dryRun: false,
    ...(dataLoss && { dataLoss }),
    notes: [...notes, ...consequences(succession, charter.logicalSlots), ...followerNotes],
  }
}
