import type { ScenarioName } from './types.js'

export interface Scenario {
  readonly name: ScenarioName
  readonly description: string
}

const DESCRIPTIONS: Record<ScenarioName, string> = {
  'primary-killed': 'The primary is killed, and a standby takes over',
  'primary-frozen': 'The primary hangs, is replaced, and wakes up again',
  'primary-partitioned': 'The primary is cut off from everything, is replaced, and is reconnected',
  'old-primary-returns': 'A killed primary starts again after the failover, is fenced, and rejoins',
  'replica-lagging': 'A replica stops replaying, leaves rotation, and catches up',
  'replica-killed': 'A replica is killed and started again',
  switchover: 'The primary role moves to a standby, with no error at all',
  chaos: 'A seeded random sequence of faults, each followed by its repair',
  'async-loss': 'An asynchronous primary dies with writes that no standby has, so the drill must fail',
}

export const DEFAULT_SCENARIO: ScenarioName = 'primary-killed'

export const SCENARIOS: readonly Scenario[] = Object.entries(DESCRIPTIONS).map(([name, description]) => ({
  name: name as ScenarioName,
  description,
}))

export function describeScenario(name: ScenarioName): string {
  return DESCRIPTIONS[name]
}
