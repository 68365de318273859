import { readFileSync } from 'node:fs'
import fc from 'fast-check'
import * as published from 'libpg-query'
import { beforeAll, expect, test } from 'vitest'
import { readModule } from '../../../scripts/wasm/module.mjs'
import { readParserFiles } from '../../../src/sql/parser-files.js'
import { loadParser, parse } from '../../../src/sql/parser.js'
import routing from '../../fixtures/routing.json'
import { holds } from '../../support/property.js'

beforeAll(() => Promise.all([loadParser(), published.loadModule()]))

const scripts = ['schema', 'hidden-effects'].map((name) => readFileSync(`test/fixtures/${name}.sql`, 'utf8'))
const statements = [...routing.replica, ...routing.primary, ...scripts.flatMap((text) => text.split(';\n'))]

function asPublished(text: string) {
  try {
    return (published.parseSync(text).stmts ?? []).map(({ stmt }) => stmt)
  } catch (error) {
    if (error instanceof published.SqlError) return 'rejected'
    throw error
  }
}

test('no function of the built parser is large enough to cost the optimiser tens of megabytes', () => {
  const { bodies } = readModule(readParserFiles().binary)
  expect(Math.max(...bodies.map((body) => body.length))).toBeLessThan(48 * 1024)
})

test('the built parser gives the trees that libpg-query gives', () => {
  for (const text of scripts) expect(parse(text)).not.toBe('rejected')
  for (const text of [...scripts, ...statements.filter(Boolean)])
    expect(parse(text)).toEqual(asPublished(text))
})

test('the two agree on the start of one statement joined to the end of another', () => {
  const words = fc.constantFrom(...statements.filter(Boolean).map((text) => text.trim().split(' ')))
  const outcomes = new Set<string>()
  holds(
    fc.property(words, words, (first, second) => {
      for (let end = 1; end <= Math.min(first.length, 8); end++) {
        for (let start = 0; start < Math.min(second.length, 8); start++) {
          const text = [...first.slice(0, end), ...second.slice(start)].join(' ')
          const parsed = parse(text)
          expect(parsed).toEqual(asPublished(text))
          outcomes.add(typeof parsed === 'string' ? parsed : 'parsed')
        }
      }
    }),
  )
  expect([...outcomes].sort()).toEqual(['parsed', 'rejected'])
})
