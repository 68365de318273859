import type { Marker } from '../health/marker.js'
import type { Member } from './member.js'
import type { ServerSettings } from './server.js'

/** No standby has this name, so no commit is ever acknowledged. */
const NO_QUORUM = 'switchyard_fenced'

export const READ_ONLY = { default_transaction_read_only: 'on' }
export const CANNOT_COMMIT = { synchronous_standby_names: NO_QUORUM }

export function beforeFencing({ facts }: Member): NonNullable<Marker['unfenced']> {
  const { synchronous_standby_names: quorum, default_transaction_read_only: readOnly } = facts.settings
  return facts.marker?.unfenced ?? { quorum, readOnly: readOnly === 'on' }
}

export function unfencedSettings({ facts }: Member): Partial<ServerSettings> {
  const before = facts.marker?.unfenced
  if (!before) return {}
  return {
    synchronous_standby_names: before.quorum,
    default_transaction_read_only: before.readOnly ? 'on' : 'off',
  }
}

/** Makes an old primary read-only and unable to commit, and ends its clients. `deposed` says that all is done. */
export async function depose(old: Member, timeline: number): Promise<void> {
  await old.configure({
    ...old.marked({ phase: 'draining', timeline, candidate: undefined, unfenced: beforeFencing(old) }),
    ...CANNOT_COMMIT,
    ...READ_ONLY,
  })
  await old.session.disconnect('clients')
  await old.configure(old.marked({ phase: 'deposed', timeline }))
}

export function isDeposed({ facts: { marker, settings } }: Member): boolean {
  const isBlocked =
    settings.synchronous_standby_names === NO_QUORUM && settings.default_transaction_read_only === 'on'
  return marker?.phase === 'deposed' && isBlocked
}

/** Undoes the fence of a switchover that did not happen. */
export async function unfence(primary: Member): Promise<void> {
  await primary.configure({
    ...unfencedSettings(primary),
    ...primary.marked({
      phase: 'leading',
      timeline: primary.facts.timeline,
      candidate: undefined,
      unfenced: undefined,
    }),
  })
}
