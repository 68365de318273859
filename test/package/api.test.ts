import { readdirSync } from 'node:fs'
import { basename } from 'node:path'
import { expect, test } from 'vitest'
import manifest from '../../package.json'
import { reportApi } from './support/api-report.js'

const entries = Object.entries(manifest.exports)
  .map(([subpath, to]) => [
    subpath === '.' ? 'index' : basename(subpath),
    typeof to === 'string' ? to : to.require,
  ])
  .filter(([, file]) => file!.endsWith('.js'))
  .map(([name, file]) => [`${name}.txt`, file!.replace(/\.js$/, '.d.ts')])
const reports = reportApi(Object.fromEntries(entries))

test.for(Object.keys(reports))('api/%s is current, or else run `npm run api:update`', async (file) => {
  await expect(reports[file]).toMatchFileSnapshot(`../../api/${file}`)
})

test('no entry point has been dropped', () => {
  expect(Object.keys(reports)).toEqual(expect.arrayContaining(readdirSync('api')))
})
