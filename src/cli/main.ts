#!/usr/bin/env node
import { keptAlive } from '../router/keep-alive.js'
import { run } from './program.js'

// A reader that has gone away, such as `head`, must not end a promotion halfway.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined)

void keptAlive(run(process.argv.slice(2))).then((code) => (process.exitCode = code))
