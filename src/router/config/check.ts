import { invalidOption } from '../../errors.js'

/** Checks one option. Messages never repeat a value, because a misplaced DSN holds a password. */
export type Check = (value: unknown, option: string) => void

/** The longest delay that a timer can hold. */
const MAX_MILLIS = 2 ** 31 - 1

export function rule(expected: string, holds: (value: unknown) => boolean): Check {
  return (value, option) => {
    if (!holds(value)) throw invalidOption(option, `must be ${expected}.`)
  }
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

export function numberFrom(least: number, most = Infinity): Check {
  const range = most === Infinity ? `${least} or more` : `from ${least} to ${most}`
  return rule(`a number, ${range}`, (value) => typeof value === 'number' && value >= least && value <= most)
}

export function millisFrom(least: number): Check {
  return numberFrom(least, MAX_MILLIS)
}

export function integerFrom(least: number): Check {
  return rule(
    `a whole number, ${least} or more`,
    (value) => Number.isInteger(value) && Number(value) >= least,
  )
}

export function oneOf(...choices: string[]): Check {
  const listed = choices.map((choice) => `'${choice}'`).join(', ')
  return rule(`one of ${listed}`, (value) => choices.includes(value as string))
}

export const anything: Check = () => undefined
export const aBoolean = rule('true or false', (value) => typeof value === 'boolean')
export const aFunction = rule('a function', (value) => typeof value === 'function')
export const aString = rule('a string', (value) => typeof value === 'string')
export const aName = rule('a string that is not empty', (value) => typeof value === 'string' && value !== '')
export const names = rule(
  'an array of names',
  (value) => Array.isArray(value) && value.every((item) => typeof item === 'string' && item !== ''),
)
export const aPort = rule('a port from 1 to 65535', (value) => {
  return /^\d+$/.test(String(value)) && Number(value) >= 1 && Number(value) <= 65535
})

/** An object with only these keys. Those that are not `required` may be left out. */
export function shape(checks: Readonly<Record<string, Check>>, required: readonly string[] = []): Check {
  return (value, option) => {
    if (!isRecord(value)) throw invalidOption(option || 'options', 'must be an object.')
    const path = (key: string): string => (option ? `${option}.${key}` : key)
    for (const key of new Set([...Object.keys(value), ...required])) {
      const check = Object.hasOwn(checks, key) ? checks[key] : undefined
      if (!check) throw invalidOption(path(key), `is not known.${suggestion(key, Object.keys(checks))}`)
      if (value[key] !== undefined || required.includes(key)) check(value[key], path(key))
    }
  }
}

function suggestion(key: string, known: readonly string[]): string {
  const plain = (name: string): string => name.toLowerCase().replace(/[_-]|(ms|millis|s)$/g, '')
  const match = known.find((name) => plain(name) === plain(key))
  return match ? ` Did you mean "${match}"?` : ''
}
