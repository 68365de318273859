import { formatLsn, type Lsn } from '../health/lsn.js'
import type { Member } from './member.js'
import { ANYONE, mayAcknowledge, parseQuorum } from './quorum-setting.js'
import type { Survey } from './survey.js'

export const CHARTER_SETTING = 'switchyard.quorum'

/**
 * Who can acknowledge a primary's commits. It is recorded on the standbys while the primary is well,
 * because a failover must know it when the primary can no longer be asked.
 */
export interface Charter {
  readonly v: 1
  readonly cluster: string
  readonly timeline: number
  readonly serial: number
  /** The primary's replication name. */
  readonly primary: string | undefined
  /** Every name that a router knows the primary by, so that none takes one of them for a missing standby. */
  readonly aliases: readonly string[]
  /** The quorum setting for a whole cluster, which a successor inherits. */
  readonly wanted: string
  /** 0 if commits are acknowledged before any standby has flushed them. */
  readonly acks: number
  /** Replication names, repeated where nodes share one. `*` is a node whose name is not known. */
  readonly voters: readonly string[]
  /** Commits before this position were made under other rules, so a successor must have reached it. */
  readonly floor: string
  readonly logicalSlots: readonly string[]
}

export interface Electorate {
  readonly acks: number
  readonly voters: readonly string[]
}

export interface Census {
  readonly setting: string
  readonly synchronousCommit: string
  /** What the primary itself may be listed as. */
  readonly ownNames: readonly string[]
  /** The other nodes of the pool; undefined for one whose name is not known. */
  readonly others: readonly (string | undefined)[]
  readonly senders: readonly string[]
  /** Those that stream from a standby, and so account for none of the primary's senders. */
  readonly relayed?: readonly string[]
}

const FLUSHES_ON_STANDBY = new Set(['on', 'remote_apply'])
const MAX_LISTED_SLOTS = 20
const MAX_ALIASES = 10

/** Errs towards too many voters, which can only lead to a refusal. */
export function countVoters({
  setting,
  synchronousCommit,
  ownNames,
  others,
  senders,
  relayed = [],
}: Census): Electorate {
  const quorum = parseQuorum(setting)
  if (quorum.acks === 0 || !FLUSHES_ON_STANDBY.has(synchronousCommit))
    return { acks: 0, voters: others.map(() => ANYONE) }
  const known = others.filter((name) => name !== undefined)
  const named = [...known, ...without(senders, without(known, relayed))].filter((name) =>
    mayAcknowledge(quorum, name),
  )
  const unseen = quorum.names.filter(
    (name) => name !== ANYONE && !named.includes(name) && !ownNames.includes(name),
  )
  // Where one name is used by several nodes, a node whose name is not known may use it too.
  const isShared = (name: string): boolean =>
    name === 'walreceiver' || ownNames.includes(name) || named.indexOf(name) !== named.lastIndexOf(name)
  const unknownMayVote = quorum.names.includes(ANYONE) || named.some(isShared)
  const unknown = unknownMayVote ? others.filter((name) => name === undefined).map(() => ANYONE) : []
  return { acks: quorum.acks, voters: [...named, ...new Set(unseen), ...unknown].sort() }
}

/** Removes one item for each of `taken`. */
export function without(items: readonly string[], taken: readonly string[]): string[] {
  const left = [...items]
  for (const item of taken) if (left.includes(item)) left.splice(left.indexOf(item), 1)
  return left
}

/** The voters that none of these nodes accounts for. */
export function unaccounted(voters: readonly string[], present: readonly string[]): string[] {
  const spare = without(present, voters)
  return without(
    without(voters, present),
    spare.map(() => ANYONE),
  )
}

function aliasesOf(primary: Member, survey: Survey): string[] {
  const own = [primary.replicationName, primary.facts.clusterName.toLowerCase(), primary.name.toLowerCase()]
  return [...new Set([...own, ...(newestCharter(survey)?.aliases ?? [])])].slice(0, MAX_ALIASES)
}

export function electorateOf(primary: Member, survey: Survey, setting: string): Electorate {
  const { facts } = primary
  return countVoters({
    setting,
    synchronousCommit: facts.synchronousCommit,
    ownNames: aliasesOf(primary, survey),
    others: [
      ...survey.members.filter((member) => member !== primary).map((member) => member.replicationName),
      ...survey.absent.map((absentee) => absentee.knownAs),
    ],
    senders: facts.senders,
    relayed: survey.standbys.flatMap((standby) => standby.facts.senders),
  })
}

/** What a failover cut the setting down from, unless an operator has changed it since. */
export function wantedQuorum({ facts }: Member): string {
  const setting = facts.marker?.unfenced?.quorum ?? facts.settings.synchronous_standby_names
  return facts.marker?.quorum?.now === setting ? facts.marker.quorum.wanted : setting
}

export function newestCharter(survey: Survey): Charter | undefined {
  const { timeline } = survey
  const charters = survey.standbys.flatMap(({ facts }) =>
    facts.charter?.timeline === timeline ? facts.charter : [],
  )
  return charters.sort((a, b) => b.serial - a.serial)[0]
}

/** The charter that the standbys should hold: the newest one itself, if it still tells the truth. */
export function draftCharter(
  primary: Member,
  survey: Survey,
  electorate = electorateOf(primary, survey, primary.facts.settings.synchronous_standby_names),
  position: Lsn = primary.facts.position,
): Charter {
  const { facts } = primary
  const previous = newestCharter(survey)
  const wanted = wantedQuorum(primary)
  const logicalSlots = facts.logicalSlots.slice(0, MAX_LISTED_SLOTS)
  const { acks, voters } = electorate
  // Routers may know different nodes by name, and must not overwrite each other for that.
  const spare = previous && unaccounted(without(voters, previous.voters), without(previous.voters, voters))
  const dropped = previous ? unaccounted(previous.voters, voters) : []
  const sameVoters =
    previous?.voters.length === voters.length && (dropped.length === 0 || spare?.length === 0)
  const sameRest = previous?.wanted === wanted && previous.logicalSlots.join() === logicalSlots.join()
  if (previous && sameVoters && sameRest && previous.acks === acks) return previous
  const stillHolds = previous && previous.acks >= acks && dropped.length === 0
  return {
    v: 1,
    cluster: facts.cluster,
    timeline: facts.timeline,
    // By the primary's clock where it can be, so that a charter on a standby out of reach does not outrank this.
    serial: Math.max((previous?.serial ?? 0) + 1, Math.floor(facts.clock)),
    primary: primary.replicationName,
    aliases: aliasesOf(primary, survey),
    wanted,
    acks,
    voters,
    floor: stillHolds ? previous.floor : formatLsn(position),
    logicalSlots,
  }
}
