// A C `switch` compiles to blocks that all open in one place, with the code of a case after the end of each:
//
//   block block block  br_table  end  case 1  end  case 2  end
import * as wasm from './instructions.mjs'

const TARGETS_PER_TABLE = 128

/**
 * The largest switch in `code`, as cases that each have a label and end with a branch. The first case chooses among the
 * others. `selector` is a spare local that they may use.
 */
export function findSwitch(code, selector) {
  let [start, count, run] = [0, 0, 0]
  for (const [at, instruction] of code.entries()) {
    run = wasm.isPlainBlock(instruction) ? run + 1 : 0
    if (run > count) [start, count] = [at + 1 - run, run]
  }
  if (count === 0) throw new Error('Cannot split a function that has no switch')

  const labels = [wasm.block(), ...code.slice(start, start + count).reverse()]
  const cases = []
  let at = start + count
  for (let from = at, depth = 0; cases.length < count; at++) {
    if (wasm.opens(code[at])) depth++
    if (!wasm.closes(code[at])) continue
    if (depth-- > 0) continue
    const [label, following] = labels.slice(cases.length, cases.length + 2)
    cases.push({ label, code: [...code.slice(from, at), wasm.br(following)] })
    ;[from, depth] = [at + 1, 0]
  }
  return {
    before: code.slice(0, start + 1),
    cases: cases.flatMap((each) => withSmallTables(each, selector)),
    after: code.slice(at - 1),
  }
}

/** A case that ends with a long table chooses in two steps: among new cases, which each have a part of the table. */
function withSmallTables({ label, code }, selector) {
  const { targets } = code.at(-2) ?? code[0]
  if (targets.length <= TARGETS_PER_TABLE) return [{ label, code }]
  const otherwise = targets.at(-1)
  const choose = (by, among) => [
    ...[wasm.localGet(selector), wasm.i32Const(TARGETS_PER_TABLE), by],
    wasm.brTable([...among, otherwise]),
  ]
  const parts = Array.from({ length: Math.ceil(targets.length / TARGETS_PER_TABLE) }, (_, n) => ({
    label: wasm.block(),
    code: choose(wasm.i32RemU, targets.slice(n * TARGETS_PER_TABLE, (n + 1) * TARGETS_PER_TABLE)),
  }))
  const labels = parts.map((part) => part.label)
  return [
    { label, code: [...code.slice(0, -2), wasm.localSet(selector), ...choose(wasm.i32DivU, labels)] },
    ...parts,
  ]
}
