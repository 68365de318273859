import { beforeAll, expect, test } from 'vitest'
import { startCluster } from '../../src/testing.js'
import { testClusterContract } from '../cluster/sandbox/contract.js'
import { runOwner } from '../cluster/sandbox/run-owner.js'
import { sandbox, value } from '../cluster/sandbox/support.js'
import { until } from '../support/until.js'
import { docker, requireEngine } from './docker.js'

const backend = 'containers'

beforeAll(requireEngine)

testClusterContract({ backend })

/** The id of the cluster that has a node with this peer address. */
async function clusterAt(peerHost: string) {
  const ids = await docker(
    'network',
    'ls',
    '--filter',
    'label=pg-switchyard.cluster',
    '--format',
    '{{.Name}}',
  )
  for (const id of ids.split('\n')) {
    if ((await docker('network', 'inspect', id).catch(() => '')).includes(`"${peerHost}/`)) return id
  }
  throw new Error(`No cluster has ${peerHost}`)
}

async function remains(id: string) {
  const filter = ['-q', '--filter', `label=pg-switchyard.cluster=${id}`]
  return (await docker('ps', '-a', ...filter)) + (await docker('network', 'ls', ...filter))
}

test('publishes on loopback only, partitions for real, and removes everything', async () => {
  const { cluster, node1 } = await sandbox({ backend, replicas: 0 })
  const id = await clusterAt(node1.peerAddress.host)
  expect(await docker('port', `${id}-node1`, '5432')).toMatch(/^127\.0\.0\.1:\d+$/)

  const addresses = () => docker('exec', `${id}-node1`, 'cat', '/proc/net/fib_trie')
  expect(await addresses()).toContain(`-- ${node1.peerAddress.host}\n`)
  await node1.partition()
  expect(await addresses()).not.toContain(`-- ${node1.peerAddress.host}\n`)
  expect(await value(node1, '1')).toBe(1)

  await cluster.stop()
  expect(await remains(id)).toBe('')
})

test('Ctrl-C removes the containers and their network', async () => {
  const owner = await runOwner({ backend, replicas: 1 })
  const id = await clusterAt(owner.nodes[0]!.peerHost)
  expect(await remains(id)).not.toBe('')
  owner.signalGroup('SIGINT')
  expect(await owner.ended).toBe('SIGINT')
  await until(async () => (await remains(id)) === '')
})

test('a setting that the server rejects is named', async () => {
  const starting = startCluster({ backend, replicas: 0, settings: { shared_bufers: '1MB' } })
  await expect(starting).rejects.toThrow('"shared_bufers"')
})
