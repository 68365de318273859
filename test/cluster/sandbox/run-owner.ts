import { spawn, type SpawnOptions } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { onTestFinished } from 'vitest'
import type { ClusterOptions } from '../../../src/testing.js'

export const OWNER = join(__dirname, 'owner.cjs')

/** Starts a program that owns a cluster, in a process group of its own as under a terminal. */
export async function runOwner(
  options: ClusterOptions,
  how: SpawnOptions = {},
  script = OWNER,
  node = process.execPath,
) {
  const child = spawn(node, [script, JSON.stringify(options)], {
    ...how,
    env: { ...process.env, ...how.env },
    detached: true,
    stdio: 'pipe',
  })
  onTestFinished(() => void child.kill('SIGKILL'))
  let complaints = ''
  child.stderr.on('data', (text) => (complaints += text))
  const ended = once(child, 'close').then(([code, signal]) => signal ?? code)
  const [line] = await Promise.race([
    once(createInterface(child.stdout), 'line'),
    ended.then(() => Promise.reject(new Error(complaints))),
  ])
  const nodes: { data: string; lock: string; children: number[]; peerHost: string }[] = JSON.parse(line)
  return { child, ended, nodes, signalGroup: (signal: string) => process.kill(-child.pid!, signal) }
}
