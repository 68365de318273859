// A function's code as a flat list of instructions. A branch refers to the instruction that opens its target, and not
// to a depth, so code can be moved between blocks and functions as it is.
import { Reader, signed, unsigned } from './bytes.mjs'

const [BLOCK, LOOP, IF, END, BR, BR_IF, BR_TABLE, RETURN, CALL] = [2, 3, 4, 11, 12, 13, 14, 15, 16]
const [LOCAL_GET, LOCAL_SET, LOCAL_TEE, I32_CONST, I32_DIV_U, I32_REM_U] = [
  0x20, 0x21, 0x22, 0x41, 0x6e, 0x70,
]
const NO_VALUE = 0x40
const PREFIX = 0xfc

/** How many numbers follow each range of opcodes. Any other opcode stops the build. */
const OPERANDS = [
  [0x00, 0x01, 0], // unreachable, nop
  [BLOCK, IF, 1],
  [0x05, 0x05, 0], // else
  [END, END, 0],
  [RETURN, RETURN, 0],
  [CALL, CALL, 1],
  [0x11, 0x11, 2], // call_indirect
  [0x1a, 0x1b, 0], // drop, select
  [LOCAL_GET, 0x24, 1], // locals and globals
  [0x28, 0x3e, 2], // loads and stores
  [0x3f, 0x42, 1], // memory.size, memory.grow, integer constants
  [0x45, 0xc4, 0], // arithmetic
]
const PREFIXED_OPERANDS = [
  [0, 7, 0], // saturating conversions
  [10, 10, 2], // memory.copy
  [11, 11, 1], // memory.fill
]
const FLOAT_BYTES = { 0x43: 4, 0x44: 8 }

const instruction = (op, operands = []) => ({ op, operands: Uint8Array.from(operands), targets: [] })
export const block = () => instruction(BLOCK, [NO_VALUE])
export const loop = () => instruction(LOOP, [NO_VALUE])
export const end = instruction(END)
export const br = (target) => ({ op: BR, targets: [target] })
/** The last target is the default. */
export const brTable = (targets) => ({ op: BR_TABLE, targets })
export const call = (index) => instruction(CALL, unsigned(index))
export const localGet = (index) => instruction(LOCAL_GET, unsigned(index))
export const localSet = (index) => instruction(LOCAL_SET, unsigned(index))
export const i32Const = (value) => instruction(I32_CONST, signed(value))
export const i32DivU = instruction(I32_DIV_U)
export const i32RemU = instruction(I32_REM_U)

export const opens = ({ op }) => op >= BLOCK && op <= IF
export const closes = ({ op }) => op === END
export const returns = ({ op }) => op === RETURN
export const takesNoValue = (label) => label.operands[0] === NO_VALUE
export const isPlainBlock = (label) => label.op === BLOCK && takesNoValue(label)
export const localSetBy = ({ op, operands }) =>
  op === LOCAL_SET || op === LOCAL_TEE ? [new Reader(operands).number()] : []

/** The target of a branch out of the whole function. */
const BODY = instruction(BLOCK)

export function decode(bytes) {
  const reader = new Reader(bytes)
  const labels = [BODY]
  const label = () => labels.at(-1 - reader.number())
  const code = []
  while (!reader.done) {
    const op = reader.byte()
    if (op === BR || op === BR_IF) code.push({ op, targets: [label()] })
    else if (op === BR_TABLE) code.push(brTable([...reader.vector(label), label()]))
    else code.push(instruction(op, readOperands(reader, op)))
    if (opens(code.at(-1))) labels.push(code.at(-1))
    if (op === END) labels.pop()
  }
  return code
}

function readOperands(reader, op) {
  if (op in FLOAT_BYTES) return reader.take(FLOAT_BYTES[op])
  const start = reader.at
  const [ranges, key] = op === PREFIX ? [PREFIXED_OPERANDS, reader.number()] : [OPERANDS, op]
  const range = ranges.find(([first, last]) => key >= first && key <= last)
  if (!range) throw new Error(`Unknown WebAssembly opcode 0x${op.toString(16)}`)
  for (let left = range[2]; left > 0; left--) reader.number()
  return reader.bytes.subarray(start, reader.at)
}

export function encode(code) {
  const labels = [BODY]
  const depthOf = (target) => {
    const index = labels.lastIndexOf(target)
    if (index < 0) throw new Error('A branch is outside the block that it refers to')
    return unsigned(labels.length - 1 - index)
  }
  const bytes = code.flatMap((each) => {
    const { op, operands, targets } = each
    if (opens(each)) labels.push(each)
    if (op === END) labels.pop()
    const count = op === BR_TABLE ? unsigned(targets.length - 1) : []
    return [op, ...count, ...(operands ?? targets.flatMap(depthOf))]
  })
  return Buffer.from(bytes)
}
