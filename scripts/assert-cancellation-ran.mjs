// Kysely's cancellation tests skip themselves before 0.29, so a green run alone does not show that they ran.
// Takes vitest's JSON report, and the arguments that vitest was given.
import { readFileSync } from 'node:fs'

const [report = '', ...filters] = process.argv.slice(2)
const { testResults } = JSON.parse(readFileSync(report, 'utf8'))
const file = testResults.find(({ name }) => name.endsWith('test/cluster/router/kysely.test.ts'))
const tests = file?.assertionResults.filter(({ title }) => /cancel query|kill session/.test(title)) ?? []

if (!file && filters.length > 0) console.log("The arguments left out Kysely's cancellation tests.")
else if (tests.length === 0 || tests.some(({ status }) => status !== 'passed')) {
  console.error("Kysely's cancellation tests did not run.")
  process.exitCode = 1
}
