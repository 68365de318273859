import type { ConnectionOptions } from 'node:tls'
import type pg from 'pg'
import { invalidOption } from '../../errors.js'

type Ssl = pg.ClientConfig['ssl']

/** `pg` lets a DSN's `sslmode` discard an `ssl` object, CA and all. Here both count, and the stricter wins. */
export function mergeSsl(fromOption: Ssl, fromDsn: Ssl, option: string): Ssl {
  if (fromDsn === undefined) return fromOption
  if (!fromOption) return fromDsn
  if (fromDsn === false) {
    throw invalidOption(option, 'turns TLS off, but the "ssl" option turns it on. Remove one of the two.')
  }
  const given = asObject(fromOption)
  const { rejectUnauthorized, ...files } = asObject(fromDsn)
  delete files.checkServerIdentity
  const merged: ConnectionOptions = { ...given, ...files }
  // pg hides the key from enumeration once it has seen the object.
  if (merged.key === undefined && given.key !== undefined) merged.key = given.key
  if (given.rejectUnauthorized === false) merged.rejectUnauthorized = rejectUnauthorized !== false
  return merged
}

function asObject(ssl: Ssl | 'no-verify'): ConnectionOptions {
  if (ssl === 'no-verify') return { rejectUnauthorized: false }
  return typeof ssl === 'object' ? ssl : {}
}
