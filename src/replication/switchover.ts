import { messageOf } from '../errors.js'
import { streamsOn } from './attachment.js'
import { electorateOf, wantedQuorum } from './charter.js'
import { chooseCandidate, requirePeerAddress } from './election.js'
import { attendanceOf } from './failover-plan.js'
import { CANNOT_COMMIT, READ_ONLY, beforeFencing, depose } from './fence.js'
import type { Hold } from './hold.js'
import { offerRejoin } from './hooks.js'
import { namesOf, type Member } from './member.js'
import { consequences } from './notes.js'
import { awaitSilence, detachStandbys, elect, nominate, promote, reversibly } from './promotion.js'
import { judgeSwitchover } from './quorum-rule.js'
import { refusal } from './refusal.js'
import type { PromotionReport } from './report.js'
import type { Survey } from './survey.js'
import { unsettledChoice } from './unfinished.js'

const ENDED_WITHIN_MILLIS = 1000

export interface SwitchoverPlan {
  readonly primary: Member
  readonly candidate: Member
}

/** Checks every rule that can be checked before anything is changed. Throws the first that refuses. */
export function planSwitchover(survey: Survey, to: string | undefined): SwitchoverPlan {
  const [primary, rival] = survey.primaries
  if (!primary) throw refusal('no-primary', 'a switchover needs a running primary, and none is within reach')
  if (rival)
    throw refusal('two-primaries', `${namesOf(survey.primaries)} each take writes on the same timeline`)
  const electorate = electorateOf(primary, survey, beforeFencing(primary).quorum)
  const obstacle = unsettledChoice(survey) ?? judgeSwitchover(electorate, attendanceOf(survey))
  if (obstacle) throw obstacle
  const streaming = survey.standbys.filter(
    (standby) => streamsOn(standby, primary.facts.timeline) && !standby.facts.paused,
  )
  const candidate = chooseCandidate(streaming, to)
  if (survey.standbys.length > 1) requirePeerAddress(candidate, survey)
  return { primary, candidate }
}

/** Moves the primary role from a running primary. It loses nothing, even with asynchronous replication. */
export async function switchOver(hold: Hold, to: string | undefined): Promise<PromotionReport> {
  const { context, survey } = hold
  const { primary, candidate } = planSwitchover(survey, to)
  const old = { wanted: wantedQuorum(primary), primary: primary.replicationName, name: primary.name }
  const { logicalSlots } = primary.facts
  context.report({ step: 'locked', message: `Locked ${namesOf(survey.members)}` })

  const succession = await reversibly(hold, async () => {
    // While writes still flow, so that a target which is far behind costs no outage.
    await awaitReplay(hold, candidate, primary)
    await stopWrites(hold, primary)
    await awaitReplay(hold, candidate, primary)
    await detachStandbys(hold)
    await primary.session.disconnect('standbys')
    const silent = await awaitSilence(hold, (some) => some.includes(candidate))
    return nominate(hold, await elect(hold, silent, candidate.name), old)
  })

  const notes = [
    ...consequences(succession, logicalSlots),
    ...(await promote(hold, succession, 'switchover')),
  ]
  try {
    await depose(primary, candidate.facts.timeline)
    context.report({ step: 'fenced', node: primary.name, message: `Fenced ${primary.name}` })
    offerRejoin(context, primary.server, candidate.server)
  } catch (error) {
    notes.push(`${primary.name} takes no writes, but its clients could not be ended: ${messageOf(error)}`)
  }
  return { kind: 'switchover', from: primary.name, to: candidate.name, dryRun: false, notes }
}

async function stopWrites(hold: Hold, primary: Member): Promise<void> {
  const { context } = hold
  const { noticeMillis, drainMillis } = context.policy
  const { timeline } = primary.facts
  await primary.configure(
    primary.marked({ phase: 'draining', timeline, candidate: undefined, unfenced: beforeFencing(primary) }),
  )
  context.report({
    step: 'draining',
    node: primary.name,
    message: `Holding writes back from ${primary.name}`,
  })
  // Routers that see the marker stop by themselves, before a transaction of theirs can be refused halfway.
  await hold.until(() => false, noticeMillis)
  await primary.configure(READ_ONLY)
  const fencedAt = primary.facts.clock
  let left = { open: 0, writing: 0 }
  const isDrained = async (): Promise<boolean> =>
    (left = await primary.session.openTransactions(fencedAt)).open === 0
  await hold.until(isDrained, drainMillis)
  if (left.writing === 0 && left.open > 0) {
    // A long read is not worth waiting for, but it could yet write, and commit without waiting for a standby.
    await primary.session.disconnect('clients', fencedAt)
    await hold.until(isDrained, ENDED_WITHIN_MILLIS)
  }
  if (left.open > 0)
    throw refusal('drain-timeout', `${left.open} transactions were still open after ${drainMillis} ms`)
  await primary.configure(CANNOT_COMMIT)
}

/** Until the standby has replayed everything that the primary has written by now. */
async function awaitReplay(hold: Hold, standby: Member, primary: Member): Promise<void> {
  await primary.refresh()
  const { inserted, position } = primary.facts
  // A commit that was not flushed is not sent either, until something else flushes.
  if (inserted > position) await primary.session.heartbeat()
  if (await hold.until(() => standby.facts.replayed >= inserted)) return
  throw refusal('catch-up-timeout', `${standby.name} did not catch up with ${primary.name}`)
}
