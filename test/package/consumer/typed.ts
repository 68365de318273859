// Compiled and run both as an ES module and as CommonJS. Each must get the Kysely that it uses itself.
import { Kysely } from 'kysely'
import { RouterPool, type RouterOptions } from 'pg-switchyard'
import { RouterDialect } from 'pg-switchyard/kysely'
import { instrument } from 'pg-switchyard/otel'
import type { Cluster } from 'pg-switchyard/testing'

const options: ReturnType<Cluster['poolOptions']> = JSON.parse(process.argv[2] ?? '')
const pool = new RouterPool({ ...options, catchUpMillis: 20_000, fallbackToPrimary: false })
const db = new Kysely<object>({ dialect: new RouterDialect({ pool }) })
instrument(pool)
pool.on('route', (route) => console.log(route.role))

// @ts-expect-error This would compile if pg's types were missing.
export const wrong: RouterOptions = { max: 'ten' }

void db
  .selectNoFrom((builder) => builder.lit(1).as('one'))
  .execute()
  .then(() => db.destroy())
