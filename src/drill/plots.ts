import type { Faults } from './faults.js'
import { seededRandom, type Random } from './random.js'
import type { ScenarioName } from './types.js'

/** A sequence of faults, and what it asks of the cluster and the routers. */
export interface Plot {
  readonly promotions: number
  readonly writesMayFail: boolean
  readonly needsPartitions: boolean
  readonly play: (faults: Faults) => Promise<unknown>
}

const PICKS = 2 ** 16
const GENTLE = { promotions: 0, writesMayFail: false, needsPartitions: false }
const SWITCHOVER = { ...GENTLE, promotions: 1 }
const FAILOVER = { ...SWITCHOVER, writesMayFail: true }
const PARTITION = { ...FAILOVER, needsPartitions: true }

type Plotter = (random: Random, rounds: number) => Plot

function onReplica(fault: 'killReplica' | 'delayReplica'): Plotter {
  return (random) => {
    const pick = random(PICKS)
    return { ...GENTLE, play: (faults) => faults[fault](pick) }
  }
}

/** The primary is lost, comes back to be fenced, and ends as a standby. */
function roundTrip(
  fault: 'killPrimary' | 'freezePrimary' | 'partitionPrimary',
  how: 'start' | 'thaw' | 'heal',
): Plotter {
  return () => ({
    ...(how === 'heal' ? PARTITION : FAILOVER),
    async play(faults) {
      const old = await faults[fault]()
      await faults.bringBack(old, how)
      await faults.serve()
      await faults.rejoin(old)
    },
  })
}

/** Each of these leaves the cluster whole. */
const CHAOS_ROUNDS: readonly Plotter[] = [
  () => ({ ...FAILOVER, play: async (faults) => faults.rejoin(await faults.killPrimary()) }),
  () => ({ ...SWITCHOVER, play: async (faults) => faults.rejoin(await faults.switchOver()) }),
  roundTrip('killPrimary', 'start'),
  roundTrip('freezePrimary', 'thaw'),
  roundTrip('partitionPrimary', 'heal'),
  onReplica('killReplica'),
  onReplica('delayReplica'),
]

const chaos: Plotter = (random, rounds) => {
  const plots = Array.from({ length: rounds }, () => CHAOS_ROUNDS[random(CHAOS_ROUNDS.length)]!(random, 1))
  return {
    promotions: plots.reduce((sum, plot) => sum + plot.promotions, 0),
    writesMayFail: plots.some((plot) => plot.writesMayFail),
    needsPartitions: plots.some((plot) => plot.needsPartitions),
    async play(faults) {
      for (const [index, plot] of plots.entries()) {
        if (index > 0) await faults.serve()
        await plot.play(faults)
      }
    },
  }
}

const PLOTTERS: Record<ScenarioName, Plotter> = {
  'primary-killed': () => ({ ...FAILOVER, play: (faults) => faults.killPrimary() }),
  'primary-frozen': () => ({
    ...FAILOVER,
    play: async (faults) => faults.bringBack(await faults.freezePrimary(), 'thaw'),
  }),
  'primary-partitioned': () => ({
    ...PARTITION,
    play: async (faults) => faults.bringBack(await faults.partitionPrimary(), 'heal'),
  }),
  'old-primary-returns': roundTrip('killPrimary', 'start'),
  'replica-lagging': onReplica('delayReplica'),
  'replica-killed': onReplica('killReplica'),
  switchover: () => ({ ...SWITCHOVER, play: (faults) => faults.switchOver() }),
  chaos,
  'async-loss': () => ({
    ...PARTITION,
    async play(faults) {
      await faults.holdBackReplication()
      await faults.serve()
      await faults.killPrimary()
    },
  }),
}

/** Every choice is made here, before anything runs, so that timing cannot change what a seed means. */
export function plotOf(scenario: ScenarioName, seed: number, rounds: number): Plot {
  return PLOTTERS[scenario](seededRandom(seed), rounds)
}
