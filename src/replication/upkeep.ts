import { awaitStreaming, streamsOn } from './attachment.js'
import { draftCharter, electorateOf, newestCharter, unaccounted, wantedQuorum } from './charter.js'
import { depose, isDeposed } from './fence.js'
import { isFreshlyPromoted, recordCharter, repoint, settleFollowers, stragglers } from './followers.js'
import type { Hold } from './hold.js'
import { offerRejoin } from './hooks.js'
import { onEach, type Member } from './member.js'
import { finishPromotion } from './promotion.js'
import { canBeMetBy, restrictTo } from './quorum-setting.js'
import type { Context } from './server.js'
import type { Survey } from './survey.js'
import { chosenStandby, leftBehind, undo, unsettledChoice } from './unfinished.js'

export type Chore = (hold: Hold) => Promise<unknown>

/** The standby whose promotion an earlier coordinator left unfinished. */
export function halfPromoted(survey: Survey): Member | undefined {
  return chosenStandby(survey) ?? survey.primaries.find(isFreshlyPromoted)
}

/**
 * The most pressing thing that the cluster needs short of a new promotion. A chore is run only if it is
 * still the answer once the locks are held.
 */
export function nextChore(context: Context, survey: Survey): Chore | undefined {
  const [primary, rival] = survey.primaries
  if (rival) return undefined
  const chosen = halfPromoted(survey)
  if (chosen)
    return (hold) => (chosen.facts.standby ? finishPromotion(hold, chosen) : settleFollowers(hold, chosen))
  const unfenced = survey.oldPrimaries.filter((old) => !isDeposed(old))
  if (unfenced.length > 0) return (hold) => onEach(unfenced, (old) => fenceOnSight(hold, old, primary))
  if (!primary || unsettledChoice(survey)) return undefined
  if (leftBehind(survey).length > 0) return undo

  if (context.policy.mode === 'auto') {
    const charter = draftCharter(primary, survey)
    const isRecorded = survey.standbys.every(({ facts }) => facts.charter?.serial === charter.serial)
    if (!isRecorded) return () => recordCharter(survey, charter)
  }
  const late = stragglers(survey, primary)
  if (late.length > 0) return (hold) => bringAlong(hold, late, primary)
  const wider = context.policy.mode === 'auto' ? widerQuorum(survey, primary) : undefined
  return wider === undefined ? undefined : (hold) => widenQuorum(hold, primary, wider)
}

async function bringAlong(hold: Hold, late: readonly Member[], primary: Member): Promise<void> {
  await onEach(late, (standby) => repoint(hold, standby, primary))
  await awaitStreaming(
    hold,
    late.filter((standby) => !standby.isDisturbed),
  )
}

async function fenceOnSight(
  { context, survey }: Hold,
  old: Member,
  primary: Member | undefined,
): Promise<void> {
  await depose(old, survey.timeline)
  context.report({
    step: 'fenced',
    node: old.name,
    message: `Fenced ${old.name}, whose history has been superseded`,
  })
  if (primary) offerRejoin(context, old.server, primary.server)
}

/** The setting to go back to, now that nodes have rejoined. */
function widerQuorum(survey: Survey, primary: Member): string | undefined {
  const { senders, timeline, settings } = primary.facts
  const wanted = wantedQuorum(primary)
  const charter = newestCharter(survey)
  if (wanted === settings.synchronous_standby_names || !charter) return undefined
  const streaming = survey.standbys.filter((standby) => streamsOn(standby, timeline))
  const present = streaming.map((standby) => standby.replicationName).filter((name) => senders.includes(name))
  // Any failover hears from one of today's voters, so each of them must be told of the new ones.
  if (charter.acks > 0 && unaccounted(charter.voters, present).length > 0) return undefined
  const isWhole = streaming.length === survey.size - 1 && canBeMetBy(wanted, present)
  const next = isWhole ? wanted : restrictTo(wanted, present, primary.replicationName)
  return next === settings.synchronous_standby_names ? undefined : next
}

async function widenQuorum({ context, survey }: Hold, primary: Member, setting: string): Promise<void> {
  const { acks, voters } = electorateOf(primary, survey, setting)
  // Until the primary has changed, the charter must hold for both settings.
  await recordCharter(
    survey,
    draftCharter(primary, survey, { voters, acks: Math.min(acks, newestCharter(survey)?.acks ?? 0) }),
  )
  const quorum = { now: setting, wanted: wantedQuorum(primary) }
  await primary.configure({
    synchronous_standby_names: setting,
    ...primary.marked({ phase: 'leading', timeline: primary.facts.timeline, quorum }),
  })
  await recordCharter(survey, draftCharter(primary, survey))
  context.report({
    step: 'quorum-changed',
    node: primary.name,
    message: `synchronous_standby_names is now '${setting}'`,
  })
}
