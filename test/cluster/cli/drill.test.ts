import { chmodSync, readFileSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { ownCluster } from '../../support/cluster.js'
import { until } from '../../support/until.js'
import { asked, named, runJson, scratchDirectory, start } from './command.js'

test('a broken promise has its own exit code, and a report', async () => {
  const html = join(scratchDirectory(), 'report.html')
  const { code, json, stderr } = await runJson(['drill', 'async-loss', '--seed', '7', '--html', html])
  expect([code, json]).toMatchObject([6, { passed: false, sandbox: { seed: 7 } }])
  expect(stderr).toContain('seed 7')
  expect(readFileSync(html, 'utf8')).toContain('async-loss')
})

test('DSNs in the environment do not aim it, and Ctrl-C removes the sandbox', async () => {
  const directory = scratchDirectory()
  chmodSync(directory, 0o755)
  const env = { TMPDIR: directory, PG_SWITCHYARD_NODES: `${scratchDirectory()}/.s.PGSQL.1` }
  const { child, seen, ended } = start(['drill', 'chaos', '--yes', '--json'], env)
  await until(() => seen.stderr.includes(' ! '))
  expect(readdirSync(directory)).not.toEqual([])
  child.kill('SIGINT')
  const { code, stdout } = await ended
  expect([code, JSON.parse(stdout)]).toMatchObject([130, { error: { code: 'INTERRUPTED' } }])
  expect(readdirSync(directory)).toEqual([])
})

test("it drills the user's own cluster only after a yes", async () => {
  const cluster = await ownCluster({ synchronous: true })
  const env = { PG_SWITCHYARD_NODES: named(cluster).join() }
  expect(await runJson(['drill', '--own-cluster', '--fault-command', 'true'], env)).toMatchObject({
    code: 4,
    json: { error: { code: 'NOT_CONFIRMED' } },
    stderr: expect.stringContaining('your fault command'),
  })
  const question = await asked(['drill', '--own-cluster', ...named(cluster)])
  expect((await cluster.currentPrimary()).name).toBe('node1')
  expect(await question.answer('yes\n')).toMatchObject({ code: 0, stdout: expect.stringContaining('PASSED') })
  expect((await cluster.currentPrimary()).name).not.toBe('node1')
})
