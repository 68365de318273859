// A module's functions and their types. Its other sections pass through as bytes.
import { join, Reader, sized, unsigned, vector } from './bytes.mjs'
import { decode, encode } from './instructions.mjs'

const [TYPE, FUNCTION, CODE] = [1, 3, 10]
const FUNCTION_TYPE = 0x60
const HEADER_BYTES = 8

export function readModule(binary) {
  const reader = new Reader(binary)
  const header = reader.take(HEADER_BYTES)
  const sections = []
  while (!reader.done) sections.push({ id: reader.byte(), bytes: reader.sized() })
  const itemsOf = (id, read) => {
    const section = new Reader(sections.find((each) => each.id === id).bytes)
    return section.vector(() => read(section))
  }
  return {
    header,
    sections,
    types: itemsOf(TYPE, readType),
    typeIndexes: itemsOf(FUNCTION, (section) => section.number()),
    bodies: itemsOf(CODE, (section) => section.sized()),
  }
}

export function writeModule({ header, sections, types, typeIndexes, bodies }) {
  const written = {
    [TYPE]: vector(types.map(writeType)),
    [FUNCTION]: vector(typeIndexes.map(unsigned)),
    [CODE]: vector(bodies.map(sized)),
  }
  return join([header, ...sections.flatMap(({ id, bytes }) => [[id], sized(written[id] ?? bytes)])])
}

function readType(section) {
  if (section.byte() !== FUNCTION_TYPE) throw new Error('Unknown kind of WebAssembly type')
  return { params: section.sized(), results: section.sized() }
}

const writeType = ({ params, results }) => join([[FUNCTION_TYPE], sized(params), sized(results)])

/** `locals` begins with `params`, since both are numbered together. */
export function readBody(body, params) {
  const reader = new Reader(body)
  const locals = reader.vector(() => Array(reader.number()).fill(reader.byte())).flat()
  return { locals: [...params, ...locals], code: decode(body.subarray(reader.at)) }
}

export const writeBody = (locals, code) => join([vector(locals.map((type) => [1, type])), encode(code)])
