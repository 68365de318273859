import { beforeAll, expect, test } from 'vitest'
import { SCENARIOS } from '../../src/drill/scenarios.js'
import { runJson } from '../cluster/cli/command.js'
import { expectScenario } from '../cluster/drill/expectations.js'
import { requireEngine } from './docker.js'

beforeAll(requireEngine)

test.each(SCENARIOS)('$name', ({ name }) => expectScenario(name, { backend: 'containers' }))

test('the command runs a drill in the image that it is given', async () => {
  const image = process.env.PG_SWITCHYARD_IMAGE || 'postgres:18'
  expect(await runJson(['drill', 'primary-partitioned', '--image', image])).toMatchObject({
    code: 0,
    json: { passed: true, sandbox: { backend: 'containers' } },
  })
})
