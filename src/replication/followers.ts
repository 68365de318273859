import { messageOf } from '../errors.js'
import { formatLsn, maxLsn, parseLsn } from '../health/lsn.js'
import { attach, awaitStreaming, detach, ensureSlot, slotOf, streamsOn } from './attachment.js'
import { draftCharter, type Charter } from './charter.js'
import { archiveOn, attached, pointsAt, toKeywords, withAddress } from './conninfo.js'
import { cascadesFrom, peerAddressOf, requirePeerAddress } from './election.js'
import type { Hold } from './hold.js'
import { onEach, type Member } from './member.js'
import { canBeMetBy } from './quorum-setting.js'
import type { Survey } from './survey.js'

/** A primary that promotion made, on which the last step has not been recorded. */
export function isFreshlyPromoted({ facts: { standby, marker, timeline } }: Member): boolean {
  return !standby && marker?.phase === 'promoting' && marker.timeline < timeline
}

function wasPromotedHere({ facts: { marker, timeline } }: Member): boolean {
  return marker?.phase === 'leading' && marker.timeline === timeline && marker.forkedAt !== undefined
}

export function hasDiverged(standby: Member, primary: Member): boolean {
  const fork = wasPromotedHere(primary) ? primary.facts.marker?.forkedAt : undefined
  return (
    fork !== undefined &&
    standby.facts.timeline < primary.facts.timeline &&
    standby.facts.position > parseLsn(fork)
  )
}

export function divergence(standby: Member, primary: Member): string {
  return `${standby.name} has WAL that ${primary.name} lacks, so it cannot follow. Rewind it or copy it afresh.`
}

/** An old primary that has rejoined is a standby too, but those that it left behind must not stay with it. */
function isFedByRelay(standby: Member, primary: Member, survey: Survey): boolean {
  const upstream = cascadesFrom(standby, survey)
  return upstream !== undefined && (primary.facts.marker?.relays?.includes(upstream.replicationName) ?? false)
}

/** Standbys that an earlier promotion has yet to point at this primary, or to detach because they diverged. */
export function stragglers(survey: Survey, primary: Member): Member[] {
  const address = peerAddressOf(primary, survey)
  return survey.standbys.filter((standby) => {
    const { timeline, marker, settings } = standby.facts
    const isInLaterAttempt = standby.isDisturbed && marker?.timeline === primary.facts.timeline
    if (isInLaterAttempt) return timeline < primary.facts.timeline
    if (hasDiverged(standby, primary)) return !standby.isDisturbed
    if (standby.isDisturbed || marker?.unfenced) return true
    // After a promotion by hand, whoever made it decides who follows.
    if (!wasPromotedHere(primary) || settings.primary_conninfo === '') return false
    // One that missed the promotion can reach the new history through the old primary, once that has rejoined.
    const isSecondHand = marker?.timeline !== timeline && cascadesFrom(standby, survey) !== undefined
    if (timeline === primary.facts.timeline && !isSecondHand) return false
    return !isFedByRelay(standby, primary, survey) && !(address && pointsAt(standby.upstream, address))
  })
}

export async function recordCharter(survey: Survey, charter: Charter): Promise<void> {
  await onEach(survey.standbys, (standby) =>
    standby.configure({ 'switchyard.quorum': JSON.stringify(charter) }),
  )
}

/** @param charter It goes in first: once a standby follows, it acknowledges commits. */
export async function repoint(
  { context, survey }: Hold,
  standby: Member,
  primary: Member,
  charter?: Charter,
): Promise<void> {
  const { timeline, marker } = primary.facts
  if (hasDiverged(standby, primary)) return detach(standby, standby.facts.timeline)
  const keepsUpstream =
    isFedByRelay(standby, primary, survey) || attached(standby.facts.settings.primary_conninfo) === ''
  const address = keepsUpstream ? standby.upstream : toKeywords(requirePeerAddress(primary, survey))
  if (!keepsUpstream) await ensureSlot(primary, standby)
  await attach(
    standby,
    address,
    { timeline, failedOverAt: marker?.failedOverAt },
    charter && { 'switchyard.quorum': JSON.stringify(charter) },
  )
  context.report({
    step: 'repointed',
    node: standby.name,
    message: `${standby.name} follows ${primary.name}`,
  })
}

/** Records a finished promotion and has the other standbys follow. Returns what an operator should know. */
export async function settleFollowers(hold: Hold, primary: Member): Promise<string[]> {
  const { context, survey } = hold
  const { marker, settings, timeline, replayed } = primary.facts
  const forkedAt = maxLsn(parseLsn(marker?.forkedAt ?? '0/0'), replayed)
  await primary.configure({
    // pg_rewind and pg_basebackup copy these to a node that rejoins.
    primary_conninfo: withAddress(settings.primary_conninfo, primary.upstream),
    primary_slot_name: slotOf(primary),
    restore_command: archiveOn(settings.restore_command),
    ...primary.marked({
      phase: 'leading',
      timeline,
      id: undefined,
      origin: undefined,
      unfenced: undefined,
      forkedAt: formatLsn(forkedAt),
    }),
  })
  const notes: string[] = []
  const charter =
    context.policy.mode === 'auto' ? draftCharter(primary, survey, undefined, forkedAt) : undefined
  const following: Member[] = []
  await onEach(stragglers(survey, primary), async (standby) => {
    try {
      await repoint(hold, standby, primary, charter)
      following.push(standby)
    } catch (error) {
      notes.push(`${standby.name} could not be pointed at ${primary.name}: ${messageOf(error)}`)
    }
  })
  await awaitStreaming(
    hold,
    following.filter((standby) => !hasDiverged(standby, primary)),
  )
  await primary.refresh().catch(() => undefined)
  for (const standby of survey.standbys) {
    if (hasDiverged(standby, primary)) notes.push(divergence(standby, primary))
    else if (following.includes(standby) && !streamsOn(standby, timeline))
      notes.push(`${standby.name} does not stream from ${primary.name} yet.`)
  }
  if (!canBeMetBy(primary.facts.settings.synchronous_standby_names, primary.facts.senders)) {
    notes.push(`Commits on ${primary.name} wait until enough standbys stream from it. See their logs.`)
  }
  return notes
}
