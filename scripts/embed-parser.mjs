// Puts the parser's WebAssembly inside JavaScript, which is all that a bundler takes along. The loader that
// libpg-query generates for it is copied too, since the two must come from one build.
import { readFileSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { gzipSync } from 'node:zlib'
import { splitLargeFunctions } from './wasm/split-functions.mjs'

const read = (file) => readFileSync(createRequire(import.meta.url).resolve(`libpg-query/${file}`))
const textOf = (file) => read(file).toString()

// V8's optimiser needs memory in step with a function's size, and the process keeps it afterwards: some 25 MB for the
// grammar and the JSON writer, were they left whole.
const MAX_FUNCTION_BYTES = 64 * 1024

export function embedParser(directory) {
  const { version } = JSON.parse(textOf('package.json'))
  const licenses = `${textOf('LICENSE')}\n${readFileSync(new URL('parser-licenses.txt', import.meta.url), 'utf8')}`
  const binary = splitLargeFunctions(read('wasm/libpg-query.wasm'), MAX_FUNCTION_BYTES)
  const packed = gzipSync(binary).toString('base64')
  writeFileSync(
    `${directory}/libpg-query.js`,
    `/*! libpg-query ${version}, with its largest functions split\n\n${licenses}*/\n${textOf('wasm/libpg-query.js')}\nmodule.exports.packed = '${packed}'\n`,
  )
  writeFileSync(
    `${directory}/parser-files.js`,
    `'use strict'
exports.readParserFiles = () => {
  const start = require('./libpg-query.js')
  return { start, binary: require('node:zlib').gunzipSync(Buffer.from(start.packed, 'base64')) }
}
`,
  )
}
