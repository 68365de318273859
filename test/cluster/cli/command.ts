import { spawn } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { onTestFinished } from 'vitest'
import type { Cluster } from '../../../src/testing.js'
import { until } from '../../support/until.js'

const MAIN = resolve('dist/cli/main.js')

type Env = Record<string, string>

export function scratchDirectory() {
  const directory = mkdtempSync(join(tmpdir(), 'cli-test-'))
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }))
  return directory
}

export function named(cluster: Cluster, login: { user?: string; password?: string } = {}) {
  return cluster.nodes.map((node) => `${node.name}=${node.dsnFor(login)}`)
}

function launch(program: string, args: string[], env: Env) {
  // Nothing in the developer's environment may aim a command at a real cluster.
  const inherited = Object.entries(process.env).filter(
    ([name]) => name === 'PG_SWITCHYARD_BIN_DIR' || !/^(PG|DATABASE_URL$)/.test(name),
  )
  const child = spawn(program, args, { env: { ...Object.fromEntries(inherited), ...env } })
  const seen = { stdout: '', stderr: '' }
  for (const stream of ['stdout', 'stderr'] as const)
    child[stream].setEncoding('utf8').on('data', (text: string) => (seen[stream] += text))
  onTestFinished(() => void child.kill('SIGKILL'))
  const ended = new Promise<typeof seen & { code: number | null }>((resolve, reject) => {
    child.on('error', reject).on('close', (code) => resolve({ code, ...seen }))
  })
  return { child, seen, ended }
}

/** Starts the built command. */
export function start(args: string[], env: Env = {}) {
  return launch(process.execPath, [MAIN, ...args], env)
}

export function run(args: string[], env?: Env) {
  return start(args, env).ended
}

export async function runJson(args: string[], env?: Env) {
  const result = await run([...args, '--json'], env)
  return { ...result, json: JSON.parse(result.stdout) }
}

/** Starts the command at a terminal, which `script` provides, and waits for its question. */
export async function asked(args: string[]) {
  const words = [process.execPath, MAIN, ...args]
  const line = words.map((word) => `'${word.replaceAll("'", "'\\''")}'`).join(' ')
  const { child, seen, ended } = launch('script', ['-qec', line, '/dev/null'], { SHELL: '/bin/sh' })
  await until(() => seen.stdout.includes('[y/N]'))
  return {
    plan: seen.stdout,
    answer(text: string) {
      child.stdin.write(text)
      return ended
    },
  }
}
