import { asError } from '../errors.js'
import { failureKind, type FailureKind } from '../health/direct-connection.js'
import { timelineKnownTo } from '../health/marker.js'
import { Member } from './member.js'
import type { Context, Server, Session } from './server.js'

export interface Absentee {
  readonly server: Server
  readonly name: string
  readonly kind: FailureKind
  readonly error: Error
  /** Since when it has not answered at all, and since when it has refused connections. */
  readonly goneSince: number | undefined
  readonly refusedSince: number | undefined
  /** Its replication name, if this router ever saw it. */
  readonly knownAs: string | undefined
}

/** The cluster as one router finds it. What is derived follows the members as they are refreshed. */
export class Survey {
  readonly members: readonly Member[]
  readonly absent: readonly Absentee[]

  constructor(members: readonly Member[], absent: readonly Absentee[]) {
    this.members = members
    this.absent = absent
  }

  /** The newest history that any member has, or knows of. */
  get timeline(): number {
    return Math.max(
      0,
      ...this.members.map(({ facts }) => Math.max(facts.timeline, timelineKnownTo(facts.marker))),
    )
  }

  get standbys(): Member[] {
    return this.members.filter(({ facts }) => facts.standby)
  }

  /** More than one is a tie. */
  get primaries(): Member[] {
    const { timeline } = this
    return this.members.filter(({ facts }) => !facts.standby && facts.timeline === timeline)
  }

  get oldPrimaries(): Member[] {
    const { timeline } = this
    return this.members.filter(({ facts }) => !facts.standby && facts.timeline < timeline)
  }

  get size(): number {
    return this.members.length + this.absent.length
  }
}

/** Keeps a session to each server, and remembers for how long each has been away. */
export class Surveyor {
  readonly #context: Context
  readonly #sessions = new Map<Server, Session>()
  readonly #absent = new WeakMap<Server, Absentee>()
  readonly #names = new WeakMap<Server, string>()

  constructor(context: Context) {
    this.#context = context
  }

  async survey(): Promise<Survey> {
    const servers = this.#context.servers()
    for (const server of this.#sessions.keys()) if (!servers.includes(server)) this.#hangUp(server)
    const found = await Promise.all(servers.map((server) => this.#visit(server)))
    const cluster = this.#context.cluster()
    // A node of another cluster is never touched, and counts for nothing.
    const members = found.filter(
      (one): one is Member => one instanceof Member && one.facts.cluster === cluster,
    )
    const absent = found.filter((one): one is Absentee => !(one instanceof Member))
    return new Survey(members, absent)
  }

  /** Closing its sessions is how a coordinator gives up its locks. */
  hangUp(): void {
    for (const server of this.#sessions.keys()) this.#hangUp(server)
  }

  #hangUp(server: Server): void {
    this.#sessions.get(server)?.close()
    this.#sessions.delete(server)
  }

  async #visit(server: Server): Promise<Member | Absentee> {
    const startedAt = this.#context.clock.now()
    try {
      const member = await this.#inspect(server)
      this.#absent.delete(server)
      this.#names.set(server, member.replicationName)
      return member
    } catch (error) {
      this.#hangUp(server)
      const kind = failureKind(error)
      const before = this.#absent.get(server)
      const absentee = {
        server,
        name: server.name,
        kind,
        error: asError(error),
        goneSince: kind === 'refused' || kind === 'silent' ? (before?.goneSince ?? startedAt) : undefined,
        refusedSince: kind === 'refused' ? (before?.refusedSince ?? startedAt) : undefined,
        knownAs: this.#names.get(server),
      }
      this.#absent.set(server, absentee)
      return absentee
    }
  }

  async #inspect(server: Server): Promise<Member> {
    const open = this.#sessions.get(server)
    if (open) {
      try {
        return new Member(server, open, await open.inspect())
      } catch (error) {
        if (failureKind(error) === 'silent') throw error
        this.#hangUp(server)
      }
    }
    const session = await server.connect()
    this.#sessions.set(server, session)
    return new Member(server, session, await session.inspect())
  }
}
