import assert from 'node:assert'
import { createRequire } from 'node:module'
import { RouterPool } from 'pg-switchyard'
import { startCluster } from 'pg-switchyard/testing'
import route from './route.cjs'

assert.equal(RouterPool, createRequire(import.meta.url)('pg-switchyard').RouterPool)
await route(RouterPool, startCluster)
