import { resolve } from 'node:path'
import ts from 'typescript'

/** What an example may use without declaring it. CONTRIBUTING.md has the same list. */
const AMBIENT = `
import type { Kysely } from 'kysely'
import type * as main from 'pg-switchyard'
import type * as testing from 'pg-switchyard/testing'

declare global {
  const RouterPool: typeof main.RouterPool
  type RouterPool = main.RouterPool
  const RouterError: typeof main.RouterError
  type RouterError = main.RouterError
  const pool: RouterPool
  const db: Kysely<any>
  const startCluster: typeof testing.startCluster
  const cluster: testing.Cluster
}`

/** Stands for the client that Prisma generates in an application. */
const PRISMA = `
declare module '*/generated/prisma/client.js' {
  export class PrismaClient {
    constructor(options: { adapter: import('@prisma/driver-adapter-utils').SqlDriverAdapterFactory })
  }
}`

const OPTIONS: ts.CompilerOptions = {
  strict: true,
  target: ts.ScriptTarget.ES2023,
  lib: ['lib.esnext.d.ts'],
  module: ts.ModuleKind.NodeNext,
  types: ['node'],
  skipLibCheck: true,
  noEmit: true,
}

/** Each `ts` block, after enough empty lines to keep its line numbers. */
export function examplesIn(markdown: string) {
  return [...markdown.matchAll(/^( *)```(?:ts|typescript)\b.*\n([^]*?)^\1```/gm)].map(
    ({ index, 2: code }) => '\n'.repeat(markdown.slice(0, index).split('\n').length) + code,
  )
}

/** Type-checks each example as a module of its own, and returns the errors as `page:line: message`. */
export function checkExamples(pages: Record<string, string>) {
  // The files exist only in memory, but inside the package, where its own name resolves to dist/.
  const files = new Map([
    [resolve('ambient.mts'), { page: 'ambient names', text: AMBIENT }],
    [resolve('prisma.d.ts'), { page: 'ambient names', text: PRISMA }],
  ])
  for (const [page, markdown] of Object.entries(pages)) {
    for (const text of examplesIn(markdown)) files.set(resolve(`example-${files.size}.mts`), { page, text })
  }
  const host = ts.createCompilerHost(OPTIONS)
  host.readFile = (name) => files.get(name)?.text ?? ts.sys.readFile(name)
  const program = ts.createProgram([...files.keys()], OPTIONS, host)
  return ts.getPreEmitDiagnostics(program).map(({ file, start = 0, messageText }) => {
    const page = file && (files.get(file.fileName)?.page ?? file.fileName)
    const place = file ? `${page}:${file.getLineAndCharacterOfPosition(start).line + 1}` : 'options'
    return `${place}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`
  })
}
