import { spawn, type ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import { codeOf } from '../errors.js'
import type { FailoverOptions, HookContext } from '../replication/options.js'
import type { HookCommands } from './config/json-file.js'
import { DEFAULT_REJOIN_SECONDS } from './flags.js'

export interface HookEvent {
  readonly hook: keyof HookCommands
  readonly node: string
  readonly outcome: 'started' | 'succeeded' | 'failed'
  readonly message: string
}

/** Runs the user's shell commands as the pool's hooks. A command's text is never reported. */
export class Hooks {
  readonly options: Pick<FailoverOptions, keyof HookCommands> = {}
  readonly #report: (event: HookEvent) => void
  readonly #runs = new Set<Promise<void>>()

  constructor(
    commands: HookCommands,
    rejoinSeconds: number = DEFAULT_REJOIN_SECONDS,
    report: (event: HookEvent) => void,
  ) {
    this.#report = report
    const { fence, onRejoin } = commands
    // The router limits the fence by itself, through the signal.
    if (fence) this.options.fence = (context) => this.#start('fence', fence, context)
    if (onRejoin)
      this.options.onRejoin = (context) => this.#start('onRejoin', onRejoin, context, rejoinSeconds)
  }

  /** Resolves once no command is running. */
  async idle(): Promise<void> {
    await Promise.allSettled(this.#runs)
  }

  #start(hook: keyof HookCommands, command: string, context: HookContext, seconds?: number): Promise<void> {
    const node = context.node.name
    const tell = (outcome: HookEvent['outcome'], what: string = outcome): void =>
      this.#report({ hook, node, outcome, message: `The ${hook} command for ${node} ${what}` })
    tell('started')
    const run = execute(command, context, seconds).then((problem) => {
      this.#runs.delete(run)
      tell(problem ? 'failed' : 'succeeded', problem)
      if (problem) throw new Error(problem)
    })
    this.#runs.add(run)
    return run
  }
}

/** Resolves to what went wrong, if anything did. */
async function execute(command: string, context: HookContext, seconds?: number): Promise<string | undefined> {
  const { node, successor, signal } = context
  if (signal.aborted) return 'was stopped'
  const env = {
    ...process.env,
    PG_SWITCHYARD_NODE_NAME: node.name,
    PG_SWITCHYARD_NODE_HOST: node.host,
    PG_SWITCHYARD_NODE_PORT: String(node.port),
    PG_SWITCHYARD_SUCCESSOR_NAME: successor.name,
    PG_SWITCHYARD_SUCCESSOR_HOST: successor.host,
    PG_SWITCHYARD_SUCCESSOR_PORT: String(successor.port),
  }
  const giveUp = new AbortController()
  const stop = (): void => giveUp.abort('was stopped')
  const timer = seconds && setTimeout(() => giveUp.abort(`did not finish in ${seconds} s`), seconds * 1000)
  signal.addEventListener('abort', stop)
  let child: ChildProcess | undefined
  try {
    // Its output goes to stderr, to keep stdout JSON. Its own process group lets all that it starts be killed.
    child = spawn(command, { shell: true, env, stdio: ['ignore', 2, 2], detached: true })
    const [status, killer] = (await once(child, 'exit', { signal: giveUp.signal })) as [number, string | null]
    return status === 0 ? undefined : `ended with ${killer ?? `status ${status}`}`
  } catch (error) {
    if (child) killGroup(child)
    return giveUp.signal.aborted ? String(giveUp.signal.reason) : `could not be run (${codeOf(error)})`
  } finally {
    clearTimeout(timer)
    signal.removeEventListener('abort', stop)
  }
}

function killGroup(child: ChildProcess): void {
  // One that changed its user, as under sudo, may be beyond our signals, and must not hold this process.
  child.unref()
  try {
    if (child.pid !== undefined) process.kill(-child.pid, 'SIGKILL')
  } catch {
    // It has ended already.
  }
}
