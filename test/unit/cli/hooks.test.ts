import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { Hooks, type HookEvent } from '../../../src/cli/hooks.js'
import { scratchDirectory } from '../../cluster/cli/command.js'
import { until } from '../../support/until.js'

function rejoin(command: string, { name = 'old', seconds = 60, signal = new AbortController().signal } = {}) {
  const events: HookEvent[] = []
  const hooks = new Hooks({ onRejoin: command }, seconds, (event) => events.push(event))
  const successor = { name: 'new', host: 'b', port: 2 }
  return { events, done: hooks.options.onRejoin!({ node: { name, host: 'a', port: 1 }, successor, signal }) }
}

test("a node's name reaches the command as text", async () => {
  const file = join(scratchDirectory(), 'out')
  const name = `$(echo run) '; exit 1 #"`
  await rejoin(`printf %s "$PG_SWITCHYARD_NODE_NAME $PG_SWITCHYARD_SUCCESSOR_PORT" > ${file}`, { name }).done
  expect(readFileSync(file, 'utf8')).toBe(`${name} 2`)
})

test('a failure is reported without the command', async () => {
  const { events, done } = rejoin('PASSWORD=hunter2 exit 7')
  await expect(done).rejects.toThrow('status 7')
  expect(events.map(({ outcome }) => outcome)).toEqual(['started', 'failed'])
  expect(JSON.stringify(events)).not.toContain('hunter2')
})

test('a command that overruns is stopped', async () => {
  await expect(rejoin('sleep 100', { seconds: 0.05 }).done).rejects.toThrow('did not finish')
})

test('the signal kills what the command started too', async () => {
  const file = join(scratchDirectory(), 'pid')
  const controller = new AbortController()
  const { done } = rejoin(`sleep 100 & echo $! > ${file}; wait`, { signal: controller.signal })
  const pid = await until(() => Number(readFileSync(file, 'utf8')))
  const isRunning = () => {
    try {
      return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'))
    } catch {
      return false
    }
  }
  expect(isRunning()).toBe(true)
  controller.abort()
  await expect(done).rejects.toThrow('was stopped')
  await until(() => !isRunning())
})
