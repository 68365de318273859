import type { Argument, Option } from 'commander'
import type { ExitCode } from './exit.js'
import type { Output } from './output.js'

/** A subcommand with one argument. */
export interface Subcommand<Given = never, Flags = never> {
  readonly name: string
  readonly description: string
  readonly argument: Argument
  readonly options: readonly Option[]
  readonly moreHelp?: string
  readonly run: (given: Given, flags: Flags, output: Output) => Promise<ExitCode>
}
