/** Longer text is neither cached nor parsed whole: parsing blocks the event loop. Its shape may be shorter. */
export const MAX_TEXT_LENGTH = 65_536
/** Longer text is not even scanned for its shape. */
export const MAX_SCANNED_LENGTH = 2_097_152
/** The scan gives up after this many literals, parameters and comments: twice what a statement can bind. */
export const MAX_VALUES = 131_072

/** The parser's stack gives out near 2,800 chained joins or 850 nested subqueries. */
const MAX_DEPTH = 2000
const BRACKET_DEPTH = 8

const TOKEN = /"[^"]*"|[\w$\u0080-\uffff]+|\S/g
const OPENS = new Set(['(', '[', 'case'])
const CLOSES = new Set([')', ']', 'end'])
/** These make flat lists, however long. */
const SEPARATES = new Set([',', ';', 'and', 'or', 'when'])
/** These nest everything before them, across any separator. */
const CHAINS = new Set(['union', 'intersect', 'except', 'join'])

/** Estimates, on the high side, whether the parse tree would be too deep to build safely. */
export function isTooDeep(sql: string): boolean {
  if (sql.length * BRACKET_DEPTH <= MAX_DEPTH) return false
  const enclosing: [floor: number, depth: number][] = []
  let floor = 0
  let depth = 0
  for (const token of sql.toLowerCase().match(TOKEN) ?? []) {
    if (OPENS.has(token)) {
      enclosing.push([floor, depth])
      floor = depth += BRACKET_DEPTH
    } else if (CLOSES.has(token)) [floor, depth] = enclosing.pop() ?? [floor, depth]
    else if (SEPARATES.has(token)) depth = floor
    else if (CHAINS.has(token)) depth = ++floor
    else depth++
    if (depth > MAX_DEPTH) return true
  }
  return false
}
