import {
  aFunction,
  isRecord,
  millisFrom,
  numberFrom,
  oneOf,
  rule,
  shape,
  type Check,
} from '../router/config/check.js'
import { SCENARIOS } from './scenarios.js'

/** Two of these fit in the longest run of the workload. */
const MAX_COMMAND_MILLIS = 300_000

function wholeNumber(least: number, most: number): Check {
  return rule(
    `a whole number from ${least} to ${most}`,
    (value) => Number.isInteger(value) && Number(value) >= least && Number(value) <= most,
  )
}

const anObject = rule('an object', isRecord)

const COMMON = {
  routers: wholeNumber(1, 16),
  maxOutageMillis: millisFrom(0),
  signal: rule('an AbortSignal', (value) => value instanceof AbortSignal),
  onProgress: aFunction,
}

export const checkDrillOptions = shape({
  ...COMMON,
  scenario: oneOf(...SCENARIOS.map(({ name }) => name)),
  seed: wholeNumber(0, 2 ** 32 - 1),
  rounds: wholeNumber(1, 20),
  cluster: anObject,
})

const checkCommand = shape(
  {
    command: rule('a shell command', (value) => typeof value === 'string' && /^[^\0]+$/.test(value.trim())),
    timeoutMillis: numberFrom(1, MAX_COMMAND_MILLIS),
    watchMillis: numberFrom(0, MAX_COMMAND_MILLIS),
  },
  ['command'],
)

const checkFault: Check = (value, option) => {
  rule("'switchover' or { command }", () => value === 'switchover' || isRecord(value))(value, option)
  if (value !== 'switchover') checkCommand(value, option)
}

export const checkDrillOnOptions = shape({ ...COMMON, pool: anObject, fault: checkFault }, ['pool', 'fault'])
