import { accessSync, constants, existsSync, statSync, writeFileSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { Argument, Option } from 'commander'
import { DEFAULT_SCENARIO, SCENARIOS } from '../../drill/scenarios.js'
import type { DrillOnOptions, DrillOptions, ScenarioName } from '../../drill/types.js'
import { codeOf } from '../../errors.js'
import type { RouterPool } from '../../router/router-pool.js'
import type { Subcommand } from '../command.js'
import { YES, confirm } from '../confirm.js'
import { EXIT, usageError } from '../exit.js'
import { clusterOptions, textOption, wholeNumber, type ClusterFlags } from '../flags.js'
import { Hooks } from '../hooks.js'
import { catchInterruptions } from '../interruption.js'
import { configure, withFailover, withPool } from '../open-pool.js'
import { table, type Output } from '../output.js'

interface Flags extends ClusterFlags {
  readonly html?: string
  readonly seed?: number
  readonly containers?: boolean
  readonly image?: string
  readonly ownCluster?: string[] | true
  readonly faultCommand?: string
  readonly yes?: boolean
}

const FOR_SANDBOX = [
  new Option('--seed <number>', 'repeat the random choices of an earlier drill').argParser(
    wholeNumber('--seed', 0, 2 ** 32 - 1),
  ),
  new Option('--containers', 'run the sandbox in containers'),
  textOption('--image <image>', 'the PostgreSQL image (implies --containers)'),
]
const FOR_OWN_CLUSTER = [
  textOption('--fault-command <command>', 'with --own-cluster: run this instead of a switchover'),
  ...clusterOptions('config', 'adminUser'),
]

export const drill: Subcommand<string | undefined, Flags> = {
  name: 'drill',
  description: 'break a sandbox cluster under load, and audit what callers saw',
  argument: new Argument('[scenario]', `one of those below (default: ${DEFAULT_SCENARIO})`),
  options: [
    textOption('--html <file>', 'write a self-contained report'),
    ...FOR_SANDBOX,
    new Option('--own-cluster [nodes...]', 'drill your real cluster, given here or as for other commands'),
    ...FOR_OWN_CLUSTER,
    YES,
  ],
  moreHelp: [
    '\nScenarios:',
    ...table(SCENARIOS.map(({ name, description }) => ['', name, description])),
  ].join('\n'),
  async run(given, flags, output) {
    checkFlags(flags)
    const scenario = scenarioNamed(given)
    const plan = flags.ownCluster
      ? await planOwnCluster(scenario, flags, output)
      : planSandbox(scenario, flags)
    const signal = catchInterruptions()
    // The other commands should not pay for loading these.
    const { runDrill, runDrillOn } = await import('../../drill/run-drill.js')
    const { renderSummary, terminalProgress } = await import('../../drill/report/terminal.js')
    const { renderHtml } = await import('../../drill/report/html.js')
    const common = { signal, onProgress: terminalProgress(process.stderr) }
    const result = await ('pool' in plan
      ? runDrillOn({ ...plan, ...common })
      : runDrill({ ...plan, ...common }))
    output.result(result, renderSummary(result).trimEnd().split('\n'))
    const saved = flags.html === undefined || save(flags.html, renderHtml(result), output)
    return !result.passed ? EXIT.broken : saved ? EXIT.ok : EXIT.failed
  },
}

function checkFlags(flags: Flags): void {
  const misplaced = (flags.ownCluster ? FOR_SANDBOX : FOR_OWN_CLUSTER).find(
    (option) => option.attributeName() in flags,
  )
  if (misplaced)
    throw usageError(`${misplaced.long} ${flags.ownCluster ? 'cannot be used with' : 'needs'} --own-cluster.`)
  if (flags.html === undefined) return
  // Found out now, rather than after a primary has been killed for the report.
  const path = resolve(flags.html)
  let problem: string | undefined
  try {
    accessSync(existsSync(path) ? path : `${dirname(path)}/`, constants.W_OK)
    if (statSync(path, { throwIfNoEntry: false })?.isDirectory()) problem = 'EISDIR'
  } catch (error) {
    problem = codeOf(error)
  }
  if (problem) throw usageError(`The file given to --html cannot be written (${problem}).`)
}

function scenarioNamed(given: string | undefined): ScenarioName | undefined {
  const names = SCENARIOS.map(({ name }) => name)
  const scenario = names.find((name) => name === given)
  if (scenario === given) return scenario
  throw usageError(`The scenario must be one of ${names.join(', ')}. DSNs go after --own-cluster.`)
}

function planSandbox(scenario: ScenarioName | undefined, { seed, containers, image }: Flags): DrillOptions {
  return { scenario, seed, cluster: containers || image ? { backend: 'containers', image } : {} }
}

async function planOwnCluster(
  scenario: ScenarioName | undefined,
  flags: Flags,
  output: Output,
): Promise<DrillOnOptions> {
  const { ownCluster, faultCommand: command } = flags
  if (scenario !== undefined && (scenario !== 'switchover' || command !== undefined))
    throw usageError('With --own-cluster, a drill runs either a switchover or --fault-command.')
  const { options, hooks } = configure(Array.isArray(ownCluster) ? ownCluster : [], flags)
  const fault = await withPool(options, (pool) => describeFault(pool, command !== undefined))
  const mayPromote = command !== undefined && options.failover?.mode === 'auto'
  if (!flags.yes)
    await confirm(
      [...fault, ...(mayPromote ? ['Its routers are in auto mode, and may promote.'] : [])],
      output,
    )
  // Not onRejoin, which the end of the drill would kill halfway.
  const fence = new Hooks({ fence: hooks.fence }, undefined, () => undefined)
  return {
    pool: withFailover(options, fence.options),
    fault: command === undefined ? 'switchover' : { command },
  }
}

async function describeFault(pool: RouterPool, byCommand: boolean): Promise<string[]> {
  await pool.ready()
  if (!byCommand) await pool.switchover({ dryRun: true })
  const { primary = 'none', nodes } = pool.status()
  return [
    `This drill runs on YOUR cluster, whose primary is ${primary}:`,
    ...table(nodes.map(({ name, host, port }) => ['', name, `${host}:${port}`])),
    'It creates a table, puts it under load, and drops it afterwards.',
    byCommand
      ? 'It runs your fault command, and does not repair what that breaks.'
      : `It promotes a standby. ${primary} stays fenced until you rejoin it.`,
  ]
}

function save(path: string, html: string, output: Output): boolean {
  try {
    writeFileSync(path, html)
    return true
  } catch (error) {
    output.progress(`pg-switchyard: The file given to --html could not be written (${codeOf(error)}).`)
    return false
  }
}
