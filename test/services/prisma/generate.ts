import { execFileSync } from 'node:child_process'
import { copyFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'

/**
 * Runs Prisma's generator, and returns the path of the client. Prisma's tools are some 300 MB, so they are
 * installed on first use and not by `npm ci`, at the version of the adapter.
 */
export function generateClient() {
  const { version } = JSON.parse(readFileSync('node_modules/@prisma/adapter-pg/package.json', 'utf8'))
  const cwd = resolve(`.cache/prisma-${version}`)
  if (!existsSync(join(cwd, 'node_modules/.package-lock.json'))) {
    mkdirSync(cwd, { recursive: true })
    const dependencies = { prisma: version, '@prisma/client': version }
    writeFileSync(join(cwd, 'package.json'), JSON.stringify({ private: true, dependencies }))
    execFileSync('npm', ['install', '--ignore-scripts'], { cwd, stdio: 'pipe' })
  }
  copyFileSync('test/services/prisma/schema.prisma', join(cwd, 'schema.prisma'))
  // Generating never runs the schema engine, but Prisma downloads one unless it is given a path.
  const env = { ...process.env, PRISMA_SCHEMA_ENGINE_BINARY: process.execPath, CHECKPOINT_DISABLE: '1' }
  execFileSync('node_modules/.bin/prisma', ['generate', '--no-hints'], { cwd, env, stdio: 'pipe' })
  return join(cwd, 'generated/client.ts')
}
