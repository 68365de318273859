import fc from 'fast-check'
import { expect, test } from 'vitest'
import {
  NO_EVIDENCE,
  afterPrimarySample,
  afterStandbyProbe,
  sharesHistory,
} from '../../../src/health/history.js'
import { parseRecord } from '../../../src/health/marker.js'
import { assessTopology, type NodeReport } from '../../../src/health/topology.js'
import { holds } from '../../support/property.js'

function node(
  name: string,
  standby: boolean,
  timeline: number,
  { up = true, systemId = 'A', marker = undefined as any } = {},
) {
  return { name, up, seen: { standby, systemId, database: 'shop', marker, wal: { timeline } } } as NodeReport
}
const [PRIMARY, STANDBY] = [false, true]
const silent = (name: string) => ({ name, up: false, seen: undefined })

test.for<[string, NodeReport[], string | undefined, string | undefined]>([
  ['roles are read, not assumed', [node('a', STANDBY, 1), node('b', PRIMARY, 1)], 'b', undefined],
  ['the newer history wins', [node('a', PRIMARY, 1), node('b', PRIMARY, 2)], 'b', undefined],
  ['a tie stops writes', [node('a', PRIMARY, 2), node('b', PRIMARY, 2)], undefined, 'tie'],
  ['a standby knows better', [node('a', PRIMARY, 1), node('b', STANDBY, 2)], undefined, 'superseded'],
  [
    'so does a dead successor',
    [node('a', PRIMARY, 1), node('b', PRIMARY, 2, { up: false })],
    undefined,
    'superseded',
  ],
  [
    'so does a marker',
    [node('a', PRIMARY, 1), node('b', STANDBY, 1, { marker: { phase: 'following', timeline: 2 } })],
    undefined,
    'superseded',
  ],
  [
    'a draining primary still serves reads',
    [node('a', PRIMARY, 1, { marker: { phase: 'draining', timeline: 1 } })],
    'a',
    'fenced',
  ],
  [
    'a chosen successor stops everything',
    [node('a', PRIMARY, 1), node('b', STANDBY, 1, { marker: { timeline: 1, candidate: {} } })],
    undefined,
    'promoting',
  ],
  [
    'another cluster has no say',
    [node('a', PRIMARY, 1), node('b', PRIMARY, 9, { systemId: 'B' })],
    'a',
    undefined,
  ],
  [
    'without the first node, the majority does',
    [silent('a'), node('b', PRIMARY, 1, { systemId: 'B' }), node('c', STANDBY, 1), node('d', PRIMARY, 1)],
    'd',
    undefined,
  ],
  [
    'and a split is not guessed',
    [silent('a'), node('b', PRIMARY, 1, { systemId: 'B' }), node('c', STANDBY, 1)],
    undefined,
    'none-found',
  ],
])('%s', ([, reports, primary, noWrites]) => {
  expect(assessTopology(reports, undefined)).toMatchObject({ primary, noWrites })
})

test('a primary is up, writable, and alone on the newest timeline, in whatever order nodes are listed', () => {
  const nodes = fc.array(fc.tuple(fc.boolean(), fc.integer({ min: 1, max: 3 }), fc.boolean()), {
    minLength: 1,
    maxLength: 5,
  })
  holds(
    fc.property(nodes, (drawn) => {
      const reports = drawn.map(([standby, timeline, up], index) =>
        node(String(index), standby, timeline, { up }),
      )
      const newest = Math.max(...drawn.map(([, timeline]) => timeline))
      const leaders = reports.filter(({ up, seen }) => up && !seen!.standby && seen!.wal!.timeline === newest)
      for (const order of [reports, reports.toReversed()]) {
        expect(assessTopology(order, undefined).primary).toBe(
          leaders.length === 1 ? leaders[0]!.name : undefined,
        )
      }
    }),
  )
})

test.for([
  ['moves in step', [10, 20, 30], true],
  ['stands still', [10, 10, 10], false],
  ['runs ahead', [10, 20, 30, 99], false],
  ['ran ahead, and was then overtaken', [35, 35, 35, 35, 35, 35], false],
] as const)('a standby of unknown timeline that %s', ([, positions, follows]) => {
  const sample = (round: number) => ({ flushed: BigInt(round * 10), inserted: BigInt(round * 10), at: round })
  let evidence = NO_EVIDENCE
  let wal: any
  for (const [index, position] of positions.entries()) {
    wal = {
      timeline: 1,
      timelineIsExact: false,
      receiving: true,
      standby: { received: BigInt(position), replayed: 0n },
    }
    evidence = afterStandbyProbe(evidence, wal, sample(index + 1), index + 1.5)
    evidence = afterPrimarySample(evidence, sample(index + 2), 1)
  }
  expect(sharesHistory(evidence, wal, 2)).toBe(follows)
})

test('format 1 of the server-side state is read, and anything else counts as unset', () => {
  const stored = '{"v":1,"cluster":"7","phase":"following","timeline":3}'
  expect(parseRecord(stored, '7')).toMatchObject({ phase: 'following', timeline: 3 })
  for (const text of [stored, '', 'null', '{', '{"v":1,"cluster":"8"}'])
    expect(parseRecord(text, '8')).toBeUndefined()
})
