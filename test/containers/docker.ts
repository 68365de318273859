import { execFile } from 'node:child_process'
import { promisify } from 'node:util'

export async function run(command: string[], env: Record<string, string> = {}) {
  const [file, ...args] = command
  const { stdout } = await promisify(execFile)(file!, args, { env: { ...process.env, ...env } })
  return stdout.trim()
}

export const docker = (...args: string[]) => run(['docker', ...args])

/** Fails the suite where there is no engine: it must never pass by doing nothing. */
export async function requireEngine() {
  await docker('version').catch((cause) => {
    throw new Error('These tests need a container engine. Start Docker, or set DOCKER_HOST.', { cause })
  })
}
