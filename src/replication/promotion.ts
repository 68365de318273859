import { RouterError, messageOf } from '../errors.js'
import { formatLsn } from '../health/lsn.js'
import { borrowFrom, detach, ensureSlot } from './attachment.js'
import type { Charter } from './charter.js'
import { archiveOn } from './conninfo.js'
import {
  byProgress,
  cascadesFrom,
  chooseCandidate,
  isPromotable,
  mostAdvanced,
  requirePeerAddress,
} from './election.js'
import { unfencedSettings } from './fence.js'
import { settleFollowers } from './followers.js'
import type { Hold } from './hold.js'
import { DEFAULT_NAME, namesOf, onEach, type Member } from './member.js'
import { canBeMetBy, handOver, restrictTo } from './quorum-setting.js'
import { incomplete, refusal } from './refusal.js'
import { undo } from './unfinished.js'

// The steps that a failover and a switchover share, in their order.

/** How long a standby that is not needed may hold things up. */
const STRAGGLER_MILLIS = 1000

/** Undoes whatever the steps did if one of them fails. */
export async function reversibly<T>(hold: Hold, steps: () => Promise<T>): Promise<T> {
  try {
    return await steps()
  } catch (error) {
    // What cannot be undone now is undone by the next router that holds the locks.
    await Promise.allSettled(hold.survey.members.map((member) => member.refresh()))
    await undo(hold).catch(() => undefined)
    throw error instanceof RouterError ? error : refusal('step-failed', messageOf(error), error)
  }
}

export async function detachStandbys({ survey }: Hold): Promise<void> {
  const { timeline } = survey
  await onEach(survey.standbys, (standby) => detach(standby, timeline))
}

/** The standbys whose positions are final, once `areEnough` of them are. */
export async function awaitSilence(hold: Hold, areEnough: (silent: Member[]) => boolean): Promise<Member[]> {
  const { context, survey } = hold
  const startedAt = context.clock.now()
  let before: Member[] = []
  let silent: Member[] = []
  const settled = await hold.until(() => {
    // Twice in a row, because a receiver may be just about to start with the old setting.
    const now = survey.standbys.filter(({ facts }) => !facts.hasReceiver && facts.positionIsSure)
    silent = now.filter((standby) => before.includes(standby))
    before = now
    // A standby that is paused or delayed keeps its receiver until it next needs WAL.
    const awaited = survey.standbys.filter(
      (one) => !silent.includes(one) && (now.includes(one) || !(one.facts.paused || one.facts.delayed)),
    )
    return areEnough(silent) && (awaited.length === 0 || context.clock.now() - startedAt > STRAGGLER_MILLIS)
  })
  const stuck = survey.standbys.filter((standby) => !silent.includes(standby))
  if (!settled)
    throw refusal(
      'detach-timeout',
      `${namesOf(stuck)} kept receiving WAL, or has yet to replay what is on its disk`,
    )
  context.report({ step: 'detached', message: `Detached ${namesOf(silent)}` })
  return silent
}

/** The standby to promote, once it has everything that any of the others has. */
export async function elect(
  hold: Hold,
  standbys: readonly Member[],
  to: string | undefined,
): Promise<Member> {
  const best = mostAdvanced(standbys) as Member
  let candidate = chooseCandidate(standbys, to)
  if (byProgress(candidate, best) > 0 && !(await catchUp(hold, candidate, best))) {
    if (to !== undefined || !isPromotable(best))
      throw refusal('catch-up-timeout', `${candidate.name} did not catch up with ${best.name}`)
    candidate = best
  }
  const message = `Chose ${candidate.name} at ${formatLsn(candidate.facts.position)}`
  hold.context.report({ step: 'chosen', node: candidate.name, message })
  return candidate
}

async function catchUp(hold: Hold, candidate: Member, donor: Member): Promise<boolean> {
  await borrowFrom(candidate, requirePeerAddress(donor, hold.survey))
  const caughtUp = await hold.nudgeUntil([candidate], () => byProgress(candidate, donor) <= 0)
  await detach(candidate, hold.survey.timeline)
  return caughtUp
}

export interface Predecessor extends Pick<Charter, 'wanted' | 'primary'> {
  /** Its name in this pool. */
  readonly name: string | undefined
}

/** A primary need have no replication name yet, so this goes by how its successor came by its own. */
function nameOnRejoining(old: Predecessor, successor: Member): string | undefined {
  if (old.name !== undefined && successor.replicationName === successor.name.toLowerCase())
    return old.name.toLowerCase()
  return old.primary === DEFAULT_NAME || old.primary === successor.facts.clusterName.toLowerCase()
    ? undefined
    : old.primary
}

export interface Succession {
  readonly candidate: Member
  readonly relays: readonly string[]
  readonly quorum: { readonly now: string; readonly wanted: string }
}

/** The last steps that can be undone. After them, no router promotes another node without hearing from this one. */
export async function nominate(hold: Hold, candidate: Member, old: Predecessor): Promise<Succession> {
  const { context, survey } = hold
  const { timeline } = survey
  const name = candidate.replicationName
  const others = survey.standbys.filter((standby) => standby !== candidate)
  const followers = others.filter((standby) => [undefined, candidate].includes(cascadesFrom(standby, survey)))
  if (followers.length > 0) requirePeerAddress(candidate, survey)
  for (const follower of followers) await ensureSlot(candidate, follower)

  const garbled = followers.filter((follower) => !/^[ -~]{1,63}$/.test(follower.replicationName))
  if (garbled.length > 0 && old.wanted !== '')
    throw refusal('standby-name', `PostgreSQL rewrites the replication name of ${namesOf(garbled)}`)

  const id = candidate.facts.marker?.id ?? ''
  await onEach([...others, ...survey.primaries], (member) => {
    const phase = member.facts.standby ? 'yielding' : 'draining'
    return member.configure(member.marked({ phase, timeline, candidate: { name, id } }))
  })

  const wanted = handOver(old.wanted, name, nameOnRejoining(old, candidate))
  // Commits must not wait for one that may have diverged, or that connects only once replay has caught up.
  const present = followers
    .filter(({ facts }) => facts.timeline === timeline && !facts.delayed && !facts.paused)
    .map((follower) => follower.replicationName)
  // Only a router in auto mode widens the setting again, so a manual promotion narrows it only if it must.
  const keepsWanted = context.policy.mode !== 'auto' && canBeMetBy(wanted, present)
  const relays = others.flatMap((standby) => cascadesFrom(standby, survey)?.replicationName ?? [])
  return {
    candidate,
    relays,
    quorum: { now: keepsWanted ? wanted : restrictTo(wanted, present, name), wanted },
  }
}

/** The point of no return. Returns what an operator should know. */
export async function promote(
  hold: Hold,
  { candidate, relays, quorum }: Succession,
  kind: 'failover' | 'switchover',
): Promise<string[]> {
  const { position, clock } = candidate.facts
  const marker = candidate.marked({
    phase: 'promoting',
    timeline: hold.survey.timeline,
    quorum,
    relays,
    forkedAt: formatLsn(position),
    failedOverAt: kind === 'failover' ? Math.round(clock) : undefined,
  })
  try {
    await candidate.configure(marker)
  } catch (error) {
    throw incomplete(candidate.name, messageOf(error), error)
  }
  return finishPromotion(hold, candidate)
}

/** Safe to repeat, for any router that holds the lock on the chosen standby. */
export async function finishPromotion(hold: Hold, chosen: Member): Promise<string[]> {
  const { context } = hold
  const { marker, settings } = chosen.facts
  try {
    await chosen.configure({
      ...unfencedSettings(chosen),
      synchronous_standby_names: marker?.quorum?.now ?? settings.synchronous_standby_names,
      // Promotion looks in the archive for a timeline number that is not taken.
      restore_command: archiveOn(settings.restore_command),
    })
    context.report({ step: 'promoting', node: chosen.name, message: `Promoting ${chosen.name}` })
    await chosen.session.promote()
    if (!(await hold.nudgeUntil([chosen], () => !chosen.facts.standby, undefined, [chosen]))) {
      throw new Error(`it was still in recovery after ${context.policy.stepTimeoutMillis} ms`)
    }
    context.report({ step: 'promoted', node: chosen.name, message: `${chosen.name} is the primary` })
    return await settleFollowers(hold, chosen)
  } catch (error) {
    throw incomplete(chosen.name, messageOf(error), error)
  }
}
