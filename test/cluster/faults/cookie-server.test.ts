import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { expect, onTestFinished, test } from 'vitest'
import type { Cluster } from '../../../src/testing.js'
import { ownCluster } from '../../support/cluster.js'
import { until } from '../../support/until.js'

async function startServer(cluster: Cluster) {
  const env = {
    ...process.env,
    PORT: '0',
    PRIMARY: cluster.primary.dsn,
    REPLICAS: cluster.replicas.map((node) => node.dsn).join(),
  }
  const child = spawn(process.execPath, ['examples/cookie-server.mjs'], {
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  })
  onTestFinished(() => void child.kill('SIGKILL'))
  return String((await once(child.stdout, 'data'))[0]).trim()
}

test('a cookie carries a write from one process to another', async () => {
  const cluster = await ownCluster()
  const [first, second] = [await startServer(cluster), await startServer(cluster)]
  const read = async (cookie: string) =>
    (await (await fetch(second, { headers: { cookie } })).json()) as string[]
  await cluster.caughtUp()
  let round = 0
  // The visitor without a cookie shows that the replicas are stale, unless they have left rotation by then.
  await until(async () => {
    const body = `note ${round++}`
    await Promise.all(cluster.replicas.map((node) => node.pauseReplay()))
    const cookie = (await fetch(first, { method: 'POST', body })).headers.get('set-cookie')!.split(';')[0]!
    const [anonymous, writer, forger] = [
      await read(''),
      await read(`a=b; ${cookie}`),
      await read('wrote=%%%'),
    ]
    await Promise.all(cluster.replicas.map((node) => node.resumeReplay()))
    expect.soft([writer[0], forger[0]]).toEqual([body, body])
    return anonymous[0] !== body
  })
})
