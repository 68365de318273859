import { beforeAll, test } from 'vitest'
import { SCENARIOS } from '../../src/drill/scenarios.js'
import { expectScenario } from '../cluster/drill/expectations.js'
import { requireEngine } from './docker.js'

beforeAll(requireEngine)

test.each(SCENARIOS)('$name', ({ name }) => expectScenario(name, { backend: 'containers' }))
