import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import type { Cluster } from '../../../src/testing.js'
import { ownCluster } from '../../support/cluster.js'
import { holdPromotion, promotedAmong, streamingFrom } from '../../support/promotion.js'
import { asked, named, run, runJson, scratchDirectory } from './command.js'

const primaryOf = async (cluster: Cluster) => (await cluster.currentPrimary()).name
const refused = (rule: string) => ({ code: 4, json: { error: { code: 'PROMOTION_REFUSED', rule } } })

test('a switchover needs a yes, and promotes the node that it showed', async () => {
  const cluster = await ownCluster({ synchronous: true })
  const args = ['switchover', ...named(cluster)]
  expect((await runJson([...args, '--dry-run', '--yes', '--to', 'node3'])).json).toEqual({
    ...{ kind: 'switchover', from: 'node1', to: 'node3', dryRun: true, dataLoss: null, notes: [] },
  })
  expect(await runJson(args)).toMatchObject({ code: 4, json: { error: { code: 'NOT_CONFIRMED' } } })
  expect((await run([...args, '--yes', '--to', 'node9'])).code).toBe(2)
  expect(await runJson(['failover', '--yes', ...named(cluster)])).toMatchObject(refused('primary-alive'))
  for (const no of ['\n', '\x04']) expect((await (await asked(args)).answer(no)).code).toBe(4)
  expect(await primaryOf(cluster)).toBe('node1')

  // Paused, node2 is passed over. Once it is level again, it would be the first choice.
  await cluster.node('node2').pauseReplay()
  const file = join(scratchDirectory(), 'rejoined')
  const question = await asked([...args, '--on-rejoin', `sleep 0.5; echo $PG_SWITCHYARD_NODE_NAME > ${file}`])
  expect(question.plan).toContain('promote node3')
  await cluster.node('node2').resumeReplay()
  await cluster.caughtUp()
  expect(await question.answer('y\n')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('node3 is now'),
  })
  expect(await primaryOf(cluster)).toBe('node3')
  expect(readFileSync(file, 'utf8')).toBe('node1\n')
})

test('a failover promotes only if its fence succeeds', async () => {
  const cluster = await ownCluster({ synchronous: true })
  await cluster.primary.kill()
  const args = ['failover', '--yes', '--to', 'node3', ...named(cluster)]
  expect(await runJson([...args, '--fence', 'exit 1'])).toMatchObject(refused('fence-failed'))
  await expect(cluster.currentPrimary()).rejects.toThrow()
  expect(await runJson([...args, '--fence', 'echo off $PG_SWITCHYARD_NODE_PORT'])).toMatchObject({
    code: 0,
    json: { from: 'node1', to: 'node3', dryRun: false, dataLoss: null },
    stderr: expect.stringContaining(`off ${cluster.primary.port}\n`),
  })
  expect(await primaryOf(cluster)).toBe('node3')
})

test('an unfinished promotion has its own exit code, and a second run finishes it', async () => {
  const cluster = await ownCluster({ synchronous: true })
  const slow = cluster.node('node2')
  const release = await holdPromotion(slow)
  const [primary, ...replicas] = named(cluster)
  const file = join(scratchDirectory(), 'cluster.json')
  writeFileSync(
    file,
    JSON.stringify({ version: 1, primary, replicas, failover: { stepTimeoutMillis: 3000 } }),
  )
  await cluster.primary.kill()

  const args = ['failover', '--yes', '--to', 'node2']
  expect(await runJson([...args, '--config', file])).toMatchObject({
    code: 5,
    json: { error: { code: 'PROMOTION_INCOMPLETE' } },
  })
  expect(await promotedAmong(cluster.replicas)).toEqual([])
  await release()
  expect(await runJson([...args, ...named(cluster)])).toMatchObject({ code: 0, json: { to: 'node2' } })
  await streamingFrom(slow, ['node3'])
})

test('an asynchronous primary that was never seen needs unlimited data loss', async () => {
  const cluster = await ownCluster({ replicas: 1 })
  await cluster.primary.kill()
  const args = ['failover', '--yes', ...named(cluster)]
  expect(await runJson(args)).toMatchObject(refused('asynchronous'))
  const limited = await runJson([...args, '--allow-data-loss', '1GB'])
  expect(limited).toMatchObject(refused('data-loss-limit'))
  expect(limited.json.error.message).toContain('"unlimited"')
  expect(await run([...args, '--allow-data-loss', 'unlimited'])).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^node2 is now the primary.\nDATA LOSS: .*unknown amount/),
  })
})
