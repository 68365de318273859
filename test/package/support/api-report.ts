import { resolve } from 'node:path'
import ts from 'typescript'

/**
 * For each entry point, the declarations of what it exports and of every type of ours that those lead to,
 * sorted and without comments, so that only a change that a user could notice shows.
 */
export function reportApi(entries: Record<string, string>) {
  const program = ts.createProgram(Object.values(entries), { module: ts.ModuleKind.Node16, types: [] })
  const checker = program.getTypeChecker()
  const printer = ts.createPrinter({ removeComments: true })
  const original = (symbol: ts.Symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol
  const exportsOf = (file: string) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)!)!)
  const exported = new Set(Object.values(entries).flatMap(exportsOf).map(original))

  /** The top-level statements of ours that declare it. */
  const statementsOf = (symbol: ts.Symbol) =>
    (symbol.declarations ?? [])
      .map((node) => (ts.isVariableDeclaration(node) ? node.parent.parent : node))
      .filter((node) => node.parent && ts.isSourceFile(node.parent))
      .filter((node) => resolve(node.getSourceFile().fileName).startsWith(resolve('dist')))

  const print = (symbol: ts.Symbol) =>
    statementsOf(symbol)
      .map((node) => printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile()))
      .join('\n')
      .replace(/^(export )?(declare )?/gm, '')
      .replace(/import\("\.[^"]*"\)\./g, '')

  function unexportedBehind(symbols: ts.Symbol[]) {
    const found = new Set<ts.Symbol>()
    const visit = (node: ts.Node) => {
      const named = ts.isIdentifier(node) ? checker.getSymbolAtLocation(node) : undefined
      const symbol = named && original(named)
      if (symbol && !exported.has(symbol) && !found.has(symbol) && statementsOf(symbol).length > 0) {
        found.add(symbol)
        statementsOf(symbol).forEach(visit)
      }
      ts.forEachChild(node, visit)
    }
    symbols.flatMap(statementsOf).forEach(visit)
    return [...found]
  }

  const byName = (a: ts.Symbol, b: ts.Symbol) => a.name.localeCompare(b.name, 'en')
  function report(file: string) {
    const own = exportsOf(file).sort(byName)
    const isValue = (symbol: ts.Symbol) =>
      original(symbol).flags & ts.SymbolFlags.Value &&
      !symbol.declarations?.some(ts.isTypeOnlyExportDeclaration)
    return [
      ...own.map(
        (symbol) =>
          `// ${isValue(symbol) ? 'Export' : 'Type export'}: ${symbol.name}\n${print(original(symbol))}`,
      ),
      ...unexportedBehind(own.map(original))
        .sort(byName)
        .map((symbol) => `// Not exported\n${print(symbol)}`),
    ].join('\n\n')
  }
  return Object.fromEntries(Object.entries(entries).map(([name, file]) => [name, `${report(file)}\n`]))
}
