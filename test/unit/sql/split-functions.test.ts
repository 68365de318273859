import fc from 'fast-check'
import { expect, test } from 'vitest'
import { join, signed, sized, unsigned, vector } from '../../../scripts/wasm/bytes.mjs'
import { readModule } from '../../../scripts/wasm/module.mjs'
import { splitLargeFunctions } from '../../../scripts/wasm/split-functions.mjs'

declare const WebAssembly: any

const [I32, I64, NONE] = [0x7f, 0x7e, 0x40]
const [BLOCK, LOOP, IF, END, BR, BR_IF, BR_TABLE, RETURN, CALL] = [2, 3, 4, 11, 12, 13, 14, 15, 16]
const [GET, SET, TEE, CONST, EQZ, ADD, SUB, AND, EXTEND, ADD_64, WRAP] = [
  0x20, 0x21, 0x22, 0x41, 0x45, 0x6a, 0x6b, 0x71, 0xad, 0x7c, 0xa7,
]
const [SELECTOR, TURNS, NARROW, WIDE] = [0, 1, 2, 3]

/** A module whose `run(selector, turns)` has this code, and can call `note(number)`. */
function moduleOf(code: number[]) {
  const name = (text: string) => sized(Buffer.from(text))
  const body = join([
    vector([
      [1, I32],
      [1, I64],
    ]),
    code,
    [END],
  ])
  const sections = {
    1: [
      [0x60, 1, I32, 0],
      [0x60, 2, I32, I32, 1, I32],
    ],
    2: [join([name('test'), name('note'), [0, 0]])],
    3: [[1]],
    7: [join([name('run'), [0, 1]])],
    10: [sized(body)],
  }
  const parts = Object.entries(sections).flatMap(([id, items]) => [[Number(id)], sized(vector(items))])
  return join([Buffer.from('\0asm\x01\0\0\0'), ...parts])
}

/** What a run notes, and then what it returns. */
function tracer(binary: Uint8Array) {
  let trace: number[] = []
  const note = (number: number) => trace.push(number)
  const { run } = new WebAssembly.Instance(new WebAssembly.Module(binary), { test: { note } }).exports
  return (selector: number) => {
    trace = []
    note(run(selector, 5))
    return trace
  }
}

const ENDINGS = ['falls through', 'branches', 'may branch', 'may branch from an if', 'chooses'] as const
const aCase = fc.record({
  ending: fc.constantFrom(...ENDINGS),
  targets: fc.array(fc.nat(), { minLength: 1, maxLength: 4 }),
  local: fc.constantFrom(SELECTOR, NARROW, WIDE),
})

type Case = typeof aCase extends fc.Arbitrary<infer Value> ? Value : never

const table = (depths: number[]) => [BR_TABLE, ...unsigned(depths.length - 1), ...depths.flatMap(unsigned)]

/** A switch in a loop. A case may leave for any later case, for the next turn, or for the end. */
function switchOf(cases: Case[], choices: number[]) {
  const codeOf = ({ ending, targets, local }: Case, n: number) => {
    const depths = targets.map((target) => target % (cases.length - n + 1))
    const odd = [GET, NARROW, CONST, 1, AND]
    const add = local === WIDE ? [EXTEND, ADD_64] : [ADD]
    const leave = {
      'falls through': [],
      branches: [BR, ...unsigned(depths[0])],
      'may branch': [...odd, BR_IF, ...unsigned(depths[0])],
      'may branch from an if': [...odd, IF, NONE, BR, ...unsigned(depths[0]! + 1), END],
      chooses: [GET, NARROW, CONST, 3, AND, ...table(depths)],
    }
    const store = local === NARROW ? [TEE, local, CALL, 0] : [SET, local]
    const number = [CONST, ...signed(n)]
    return [END, ...number, CALL, 0, GET, local, ...number, ...add, ...store, ...leave[ending]]
  }
  return [
    ...[BLOCK, NONE, LOOP, NONE, GET, TURNS, CONST, 1, SUB, TEE, TURNS, EQZ, BR_IF, 1],
    ...cases.flatMap(() => [BLOCK, NONE]),
    ...[GET, SELECTOR, ...table(choices.map((choice) => choice % (cases.length + 2)))],
    ...cases.flatMap(codeOf),
    ...[BR, 0, END, END],
    ...[GET, SELECTOR, CALL, 0, GET, NARROW, CALL, 0, GET, WIDE, WRAP],
  ]
}

test('a switch does the same in pieces, for every selector in and around its table', () => {
  const cases = fc.array(aCase, { minLength: 100, maxLength: 300, size: 'max' })
  const length = fc.oneof(fc.constantFrom(128, 129, 256, 257), fc.integer({ min: 1, max: 600 }))
  const choices = length.chain((n) => fc.array(fc.nat(), { minLength: n, maxLength: n }))
  const property = fc.property(cases, choices, (cases, choices) => {
    const whole = moduleOf(switchOf(cases, choices))
    const split = splitLargeFunctions(whole, 0)
    expect(readModule(split).bodies.length).toBeGreaterThan(2)
    const selectors = Array.from({ length: choices.length + 300 }, (_, n) => n - 150)
    expect(selectors.map(tracer(split))).toEqual(selectors.map(tracer(whole)))
  })
  fc.assert(property, { seed: 13, numRuns: 50 })
})

test('a function within the limit is left as it is', () => {
  const whole = moduleOf([BLOCK, NONE, END, CONST, 0])
  expect(readModule(splitLargeFunctions(whole, 100)).bodies).toEqual(readModule(whole).bodies)
})

test.each([
  ['has no switch', [CONST, 0]],
  ['returns', [BLOCK, NONE, CONST, 0, RETURN, END, CONST, 0]],
  ['branches out with a value', [BLOCK, NONE, CONST, 0, BR, 1, END, CONST, 0]],
  ['opcode 0xd0', [0xd0, 0x70, 0x1a, CONST, 0]],
])('what cannot be split stops the build: %s', (why, code) => {
  expect(() => splitLargeFunctions(moduleOf(code), 0)).toThrow(why)
})
