import { expect, test } from 'vitest'
import { diagnose } from '../../../src/cli/doctor/diagnose.js'
import { SETTINGS, type Facts, type NodeFacts, type Slot } from '../../../src/cli/doctor/facts.js'

// What a sandbox cannot cheaply show. The cluster tests run the SQL of the rest.

type Changes = Partial<Omit<NodeFacts, 'settings'>> & { settings?: Partial<NodeFacts['settings']> }

const SOUND = {
  ...(Object.fromEntries(SETTINGS.map((name) => [name, '100'])) as NodeFacts['settings']),
  server_version_num: '170000',
  synchronous_standby_names: 'ANY 1 (a, b)',
  synchronous_commit: 'on',
  fsync: 'on',
  wal_log_hints: 'on',
  hot_standby_feedback: 'on',
  recovery_target_timeline: 'latest',
  recovery_min_apply_delay: '0',
  primary_slot_name: '',
}

function node(name: string, { settings, ...changes }: Changes): NodeFacts {
  const standby = name !== 'a'
  return {
    ...{ name, replicationName: name, standby, receiving: standby, senders: standby ? [] : ['b'] },
    ...{ cluster: '1', timeline: 1, marker: undefined, hasCharter: false, promotable: true, paused: false },
    ...{
      conninfo: 'keywords',
      restoresFromArchive: false,
      commitLevelHidden: false,
      slots: [],
      overrides: [],
    },
    ...{ admin: 'admin', user: 'app', database: 'shop', lacks: undefined },
    settings: { ...SOUND, ...settings },
    ...changes,
  }
}

function slot(changes: Partial<Slot>): Slot[] {
  return [
    { name: 's', logical: false, active: true, lost: false, synced: false, retainedBytes: 0, ...changes },
  ]
}

function findingsOf(a: Changes, b: Changes, rest: Partial<Facts> = {}) {
  const nodes = [node('a', a), node('b', b)]
  return diagnose({ nodes, absent: [], refusal: undefined, allowsDataLoss: false, ...rest }).findings
}

const off = (role: string | null, value = 'off') => ({ role, database: null, value })
const NO_HINTS = { wal_log_hints: 'off' }

test.for<[string, Changes, Changes, string[]]>([
  ['a sound pair', {}, {}, []],
  ['a tie', {}, { standby: false }, ['error two-primaries']],
  ['another cluster', {}, { cluster: '2' }, ['error different-cluster', 'error strangers']],
  ['minor versions', {}, { settings: { server_version_num: '170001' } }, ['warning versions-differ']],
  ['no hints', { settings: NO_HINTS }, {}, ['warning wal-log-hints']],
  ['checksums in place of hints', { settings: { ...NO_HINTS, data_checksums: 'on' } }, {}, []],
  ['the quorum in other words', {}, { settings: { synchronous_standby_names: 'any 1("a",B)' } }, []],
  ['a slow consumer', { slots: slot({ retainedBytes: 2 ** 31 }) }, {}, ['warning wal-retained']],
  ['a logical slot', { slots: slot({ logical: true }) }, {}, ['warning slot-logical']],
  [
    'a synchronized slot',
    { slots: slot({ logical: true }) },
    { slots: slot({ synced: true, active: false }) },
    [],
  ],
  [
    'a lost slot',
    { slots: slot({ lost: true }) },
    { receiving: false, settings: { primary_slot_name: 's' } },
    ['error slot-lost', 'warning not-streaming'],
  ],
  ["the application's override", { overrides: [off('app')] }, {}, ['error synchronous-commit-override']],
  ["another role's override", { overrides: [off('batch')] }, {}, ['warning synchronous-commit-override']],
  [
    'an outranked override',
    { overrides: [off(null), off('app', 'on')] },
    {},
    ['warning synchronous-commit-override'],
  ],
  ['a misnamed primary', { name: 'db:5432' }, {}, ['warning node-name']],
  ['a misnamed primary on record', { name: 'db:5432' }, { hasCharter: true }, []],
])('%s', ([, a, b, expected]) => {
  expect(findingsOf(a, b).map(({ severity, check }) => `${severity} ${check}`)).toEqual(expected)
})

test('a slot is not offered for dropping while a node is away', () => {
  const fixes = (rest?: Partial<Facts>) =>
    findingsOf({ slots: slot({ active: false }) }, {}, rest).flatMap((finding) => finding.fixes)
  expect(fixes()).toHaveLength(1)
  expect(fixes({ absent: [{ name: 'c', cause: 'refused' }] })).toEqual([])
})

test('a managed cluster gets findings but no SQL', () => {
  const refusal = { rule: 'managed', message: 'Promotion refused (managed): a is managed by Patroni.' }
  expect(findingsOf({ settings: NO_HINTS }, {}, { refusal })).toMatchObject([
    { check: 'refused', message: expect.stringContaining('Patroni') },
    { check: 'wal-log-hints', fixes: [] },
  ])
})

test('before PostgreSQL 15 only a superuser will do', () => {
  const lacks = { roles: [], functions: [], parameters: [], replication: false }
  const old = { lacks, settings: { server_version_num: '140000' } }
  expect(findingsOf(old, old)).toMatchObject([{ fixes: [{ sql: ['ALTER ROLE "admin" SUPERUSER;'] }] }])
})
