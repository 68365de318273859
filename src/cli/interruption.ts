import { CommandError } from './exit.js'

/**
 * From now on SIGINT and SIGTERM abort the returned signal instead of ending the process. A repeat changes
 * nothing, because `npx` passes on a Ctrl-C that the terminal has delivered already.
 */
export function catchInterruptions(): AbortSignal {
  const controller = new AbortController()
  for (const name of ['SIGINT', 'SIGTERM'])
    process.on(name, () => controller.abort(new CommandError('INTERRUPTED', `Stopped by ${name}.`)))
  return controller.signal
}
