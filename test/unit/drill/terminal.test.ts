import { afterEach, expect, test, vi } from 'vitest'
import { renderSummary, terminalProgress, type Terminal } from '../../../src/drill/report/terminal.js'
import type { DrillProgress } from '../../../src/drill/types.js'
import { failoverResult } from './ledgers.js'

const ESCAPE = '\x1b'
const tick = (writes: number): DrillProgress => ({
  ...{ type: 'tick', at: 1500, writes, reads: 7, failed: 0 },
  nodes: [
    { name: 'a', state: 'primary', lagMillis: null },
    { name: 'b', state: 'held-out', lagMillis: 2500 },
  ],
})
const RUN: DrillProgress[] = [
  { type: 'phase', message: 'Starting' },
  tick(1),
  { type: 'event', event: { at: 1250, kind: 'fault', message: `Kill${ESCAPE}[2J\na` } },
  tick(2000),
]
const LOG = ['Starting', '   1.25 s ! Kill [2J a']

afterEach(() => void vi.unstubAllEnvs())

function output(steps: DrillProgress[], terminal: Omit<Terminal, 'write'>, TERM = 'xterm') {
  vi.stubEnv('TERM', TERM)
  let text = ''
  steps.forEach(terminalProgress({ ...terminal, write: (more) => (text += more) }))
  return text
}

/** The lines that a terminal would be showing. */
function screen(text: string) {
  const lines: string[] = []
  for (const part of text.replaceAll(`A${ESCAPE}[J`, '\n').split('\n').slice(0, -1)) {
    if (part.startsWith(`${ESCAPE}[`)) lines.length -= Number(part.slice(2))
    else lines.push(part)
  }
  return lines
}

test.each([
  ['a pipe', false, 'xterm'],
  ['a dumb terminal', true, 'dumb'],
])('%s gets plain lines', (_, isTTY, TERM) => {
  expect(output([...RUN, { type: 'end' }], { isTTY }, TERM)).toBe(LOG.join('\n') + '\n')
})

test('a terminal shows the latest state under the events, and only the events at the end', () => {
  expect(screen(output(RUN, { isTTY: true }))).toEqual([
    ...LOG,
    '',
    '   1.50 s   2,000 writes, 7 reads, 0 failed',
    '            a  primary',
    '            b  out of rotation    lag 2.5 s',
  ])
  expect(screen(output([...RUN, { type: 'end' }], { isTTY: true }))).toEqual(LOG)
})

test('the live part fits a small terminal', () => {
  expect(screen(output([tick(1)], { isTTY: true, columns: 14, rows: 3 }))).toEqual(['', '   1.50 s   1'])
})

test('the summary gives the figures and the verdict', () => {
  const passed = renderSummary(failoverResult())
  expect(passed).toMatch(/Write outage +2\.\d s/)
  expect(passed).toContain('writes: 1 OUTCOME_UNKNOWN')
  expect(passed).toContain('PASSED primary-killed')
  expect(passed).not.toContain('BROKEN')

  const failed = renderSummary(failoverResult({ lose: true, text: `${ESCAPE}[2J` }))
  expect(failed).toContain('BROKEN  No acknowledged write is lost: 2 writes lost (#25, #75)')
  expect(failed).toContain('FAILED primary-killed: 2 of 7 promises broken')
  expect(failed).not.toContain(ESCAPE)
})
