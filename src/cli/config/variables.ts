import { usageError } from '../exit.js'
import { tidy } from './tidy.js'

export type Variables = Readonly<Record<string, string | undefined>>

const OURS = /^(PG_SWITCHYARD_(NODES|ADMIN_USER|ADMIN_PASSWORD)|DATABASE_URL)$/
const PGS = /^PG(HOST|PORT|USER|PASSWORD|PASSFILE|DATABASE|OPTIONS|APPNAME|SSLMODE|SSLNEGOTIATION)$/
const ASSIGNMENT =
  /^[^\S\n]*(?:export\s+)?(\w+)[^\S\n]*=[^\S\n]*(?:(?:"((?:[^"\\]|\\.)*)"|'([^']*)')[^\S\n]*(?:#.*)?$|(.*))/gm

function isRead(name: string): boolean {
  return OURS.test(name) || PGS.test(name)
}

/** The variables that matter here from a .env file, or undefined if it sets none of them. */
export function parseEnvFile(text: string): Variables | undefined {
  const variables = new Map<string, string>()
  for (const [, name = '', double, single, bare = ''] of text.matchAll(ASSIGNMENT)) {
    if (!isRead(name)) continue
    const value = single ?? double?.replace(/\\(["\\])/g, '$1') ?? bare.replace(/(^|\s)#.*/, '').trim()
    if (single === undefined && /\$[{(]|\$[A-Z][A-Z_]{2,}\b/.test(value))
      throw usageError(
        `${name} in the config file refers to a variable, and those are not expanded. If the "$" is meant, use 'single quotes'.`,
      )
    if (name.endsWith('PASSWORD') && /^["']/.test(bare))
      throw usageError(`${name} in the config file has a quote that is not closed at its end.`)
    if ((variables.get(name) ?? value) !== value) throw usageError(`The config file sets ${name} twice.`)
    variables.set(name, value)
  }
  return variables.size > 0 ? Object.fromEntries(variables) : undefined
}

/** Only the variables that matter here. A password or server option is taken exactly as it is. */
export function tidyVariables(variables: Variables): Variables {
  return Object.fromEntries(
    Object.entries(variables)
      .filter(([name]) => isRead(name))
      .map(([name, value = '']) => [name, /(PASSWORD|OPTIONS)$/.test(name) ? value : tidy(value)]),
  )
}
