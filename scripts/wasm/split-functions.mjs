import { readBody, readModule, writeBody, writeModule } from './module.mjs'
import { splitSwitch } from './split-switch.mjs'

/** A module that does what `binary` does, in which every function of more than `maxBytes` has its switch split up. */
export function splitLargeFunctions(binary, maxBytes) {
  const { types, typeIndexes, bodies, ...module } = readModule(binary)
  const imports = WebAssembly.Module.imports(new WebAssembly.Module(binary))
  const imported = imports.filter(({ kind }) => kind === 'function').length
  const addFunction = ({ params, results, code }) => {
    typeIndexes.push(types.push({ params, results }) - 1)
    return imported + bodies.push(writeBody([], code)) - 1
  }
  for (const [index, body] of [...bodies].entries()) {
    if (body.length <= maxBytes) continue
    const { params } = types[typeIndexes[index]]
    const { locals, code } = splitSwitch(readBody(body, params), addFunction)
    bodies[index] = writeBody(locals.slice(params.length), code)
  }

  const split = writeModule({ ...module, types, typeIndexes, bodies })
  // Unlike WebAssembly.validate, this says what is wrong.
  new WebAssembly.Module(split)
  return split
}
