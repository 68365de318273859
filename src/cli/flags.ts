import { Argument, Option } from 'commander'
import { usageError } from './exit.js'

/** What the commands that connect to a cluster may be given. */
export interface ClusterFlags {
  readonly config?: string
  readonly adminUser?: string
  readonly allowDataLoss?: number
  readonly fence?: string
  readonly onRejoin?: string
  readonly rejoinTimeout?: number
}

export const NODES = new Argument(
  '[nodes...]',
  'DSNs, each with an optional name: db1=postgres://app@db1/shop',
)
export const DEFAULT_REJOIN_SECONDS = 3600
const MAX_REJOIN_SECONDS = 7 * 24 * 3600
const BYTES = /^(\d+)\s*(?:([kmgt]?)b)?$/i

// These throw errors of our own, because commander's would repeat the value.

export function wholeNumber(flag: string, least: number, most: number): (text: string) => number {
  return (text) => {
    const value = /^\d+$/.test(text.trim()) ? Number(text) : NaN
    if (value >= least && value <= most) return value
    throw usageError(`${flag} must be a whole number from ${least} to ${most}.`)
  }
}

/** An empty value is most often an unset shell variable, and a flag a value that was forgotten. */
export function textOption(flags: string, description: string): Option {
  const option = new Option(flags, description)
  return option.argParser((text: string) => {
    if (text.trim() === '' || /^--[a-z]/.test(text)) throw usageError(`${option.long} needs a value.`)
    return text
  })
}

/** Units are PostgreSQL's, in powers of 1024. */
export function parseBytes(text: string, source: string): number {
  if (text.trim().toLowerCase() === 'unlimited') return Infinity
  const [, count, unit] = BYTES.exec(text.trim()) ?? []
  if (count === undefined)
    throw usageError(`${source} must be a number of bytes, a size such as 16MB, or "unlimited".`)
  return Number(count) * 1024 ** (unit ? 'kmgt'.indexOf(unit.toLowerCase()) + 1 : 0)
}

const SHARED = {
  config: () => textOption('-c, --config <file>', 'JSON options, a list of DSNs, or a .env file'),
  adminUser: () =>
    textOption('--admin-user <role>', 'the role that promotes (password: PG_SWITCHYARD_ADMIN_PASSWORD)'),
  allowDataLoss: () =>
    new Option(
      '--allow-data-loss <bytes>',
      'let an asynchronous cluster lose this much WAL: 0, 16MB, unlimited',
    ).argParser((text: string) => parseBytes(text, '--allow-data-loss')),
  fence: () => textOption('--fence <command>', 'powers the old primary off before a failover promotes'),
  onRejoin: () => textOption('--on-rejoin <command>', 'brings a fenced old primary back as a standby'),
  rejoinTimeout: () =>
    new Option(
      '--rejoin-timeout <seconds>',
      `kill that command after this long (default: ${DEFAULT_REJOIN_SECONDS})`,
    ).argParser(wholeNumber('--rejoin-timeout', 1, MAX_REJOIN_SECONDS)),
} satisfies Record<keyof ClusterFlags, () => Option>

export function clusterOptions(...names: (keyof ClusterFlags)[]): Option[] {
  return names.map((name) => SHARED[name]())
}
