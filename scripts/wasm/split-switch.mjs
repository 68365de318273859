// The cases of a switch move, a few at a time, to functions of their own. Each such piece takes all locals, of which
// `next` says what label to begin at. It returns the locals that it set, with `next` saying what label it left for.
// In the switch's place, a loop calls the piece that has that label, or branches to a label that no piece has.
import * as wasm from './instructions.mjs'
import { findSwitch } from './switch.mjs'

const I32 = 0x7f
/** In instructions and branch targets. Only a piece of one case can be larger. */
const PIECE_SIZE = 512

/**
 * Splits the largest switch in `code`, whose parameters and locals have the types `locals`. `addFunction` takes a new
 * function and returns its index.
 */
export function splitSwitch({ locals, code }, addFunction) {
  const [next, selector] = [locals.length, locals.length + 1]
  const params = [...locals, I32, I32]
  const { before, cases, after } = findSwitch(code, selector)
  const outside = labelsOutside(cases)
  if (!outside.every(wasm.takesNoValue) || cases.some((each) => each.code.some(wasm.returns)))
    throw new Error('Cannot split a switch that returns, or that branches out with a value')

  const pieces = inPieces(cases)
  // A label's number says which piece has it, and where: no piece has more labels than instructions.
  const places = [...pieces.map(labelsOf), ...outside.map((label) => [label])]
  const numbers = new Map(
    places.flatMap((own, place) => own.map((label, n) => [label, place * PIECE_SIZE + n])),
  )
  const calls = pieces.map((piece) => {
    const body = codeOf(piece, numbers, next)
    const changed = [...new Set(body.flatMap(wasm.localSetBy))]
    const results = changed.map((local) => params[local])
    const index = addFunction({ params, results, code: [...body, ...changed.map(wasm.localGet), wasm.end] })
    const get = params.map((_, local) => wasm.localGet(local))
    return { label: wasm.block(), code: [...get, wasm.call(index), ...changed.map(wasm.localSet).reverse()] }
  })

  const again = wasm.loop()
  const dispatch = [
    ...[wasm.i32Const(0), wasm.localSet(next), again],
    ...labelsOf(calls).reverse(),
    ...[wasm.localGet(next), wasm.i32Const(PIECE_SIZE), wasm.i32DivU],
    wasm.brTable([...labelsOf(calls), ...outside]),
    ...calls.flatMap((call) => [wasm.end, ...call.code, wasm.br(again)]),
    wasm.end,
  ]
  return { locals: params, code: [...before, ...dispatch, ...after] }
}

const labelsOf = (cases) => cases.map(({ label }) => label)

function labelsOutside(cases) {
  const code = cases.flatMap((each) => each.code)
  const inside = new Set([...labelsOf(cases), ...code.filter(wasm.opens)])
  return [...new Set(code.flatMap(({ targets }) => targets))].filter((label) => !inside.has(label))
}

function inPieces(cases) {
  const pieces = []
  let size = Infinity
  for (const each of cases) {
    const more = each.code.reduce((sum, { targets }) => sum + 1 + targets.length, 0)
    if (size + more > PIECE_SIZE) {
      pieces.push([])
      size = 0
    }
    pieces.at(-1).push(each)
    size += more
  }
  return pieces
}

/** A label outside the piece gets a block that stands in for it, and after which its number goes in `next`. */
function codeOf(piece, numbers, next) {
  const standIns = new Map(labelsOutside(piece).map((label) => [label, wasm.block()]))
  const redirect = (each) =>
    each.targets.length === 0 ? each : { ...each, targets: each.targets.map((to) => standIns.get(to) ?? to) }
  const exit = wasm.block()
  const leaveFor = (label) => [
    wasm.end,
    wasm.i32Const(numbers.get(label)),
    wasm.localSet(next),
    wasm.br(exit),
  ]
  return [
    ...[exit, ...[...standIns.values()].reverse(), ...labelsOf(piece).reverse()],
    ...[wasm.localGet(next), wasm.i32Const(PIECE_SIZE), wasm.i32RemU, wasm.brTable(labelsOf(piece))],
    ...piece.flatMap(({ code }) => [wasm.end, ...code.map(redirect)]),
    ...[...standIns.keys()].flatMap(leaveFor),
    wasm.end,
  ]
}
