import { readFileSync, readdirSync } from 'node:fs'
import { expect, test } from 'vitest'
import { checkExamples, examplesIn } from './support/check-examples.js'

test('the examples in the README and the docs compile', () => {
  const paths = [...readdirSync('.'), ...readdirSync('docs').map((name) => `docs/${name}`)]
  const pages = paths
    .filter((path) => path.endsWith('.md'))
    .map((path) => [path, readFileSync(path, 'utf8')] as const)
  expect(pages.flatMap(([, markdown]) => examplesIn(markdown))).not.toEqual([])
  expect(checkExamples(Object.fromEntries(pages))).toEqual([])
})

test('a wrong example is reported with its line', () => {
  const page = [
    '```ts',
    "const pool = new RouterPool({ consistency: 'eventual' })",
    '```',
    '- In a list:',
    '  ```ts',
    '  await pool.ready()',
    '  await cluster.explode()',
    '  ```',
  ]
  expect(checkExamples({ 'page.md': page.join('\n') })).toEqual([
    expect.stringMatching(/^page\.md:2: .*eventual/),
    expect.stringMatching(/^page\.md:7: .*explode/),
  ])
})
