import { scanBody } from './body-scan.js'
import { effect, toVerdict } from './effect.js'
import { endOfComment } from './shape.js'
import type { Verdict } from './verdict.js'

const HEAD_LENGTH = 2048
const TAIL_LENGTH = 256

const PADDING = /^(?:[\s(;]|--.*)*/
const STRING = /'[^']*(?:'|$)|\$(\w*)\$[^]*?(?:\$\1\$|$)/g
const DATA_STATEMENT = /^(?:select|insert|update|delete|merge|with|values|table|copy)\b/i
const BEGINS = /^(?:begin|start\s+transaction)\b/i
const COMMITS = /(?:^|;)\s*(?:commit|end)(?:\s+(?:work|transaction))?[\s;]*$/i
const ROLLS_BACK = /(?:^|;)\s*(?:rollback|abort)(?:\s+(?:work|transaction))?[\s;]*$/i

/** The verdict on text that was not parsed, guessed from its two ends so that length costs nothing. */
export function unparsedVerdict(text: string): Verdict {
  const head = fromFirstKeyword(text.slice(0, HEAD_LENGTH))
  const tail = text.slice(-TAIL_LENGTH)
  // In a DO block or a script, strings may be code. In a data statement they are data.
  const isData = DATA_STATEMENT.test(head)
  const seen = scanBody(isData ? head.replace(STRING, "''") : head)
  const flags = {
    mayWrite: true,
    changesCatalog: !isData || seen.changesCatalog,
    holdsState: seen.holdsState,
  }
  return toVerdict(effect('unparsed', flags), { transaction: transactionOf(head, tail), singleSelect: false })
}

function transactionOf(head: string, tail: string): Verdict['transaction'] {
  if (COMMITS.test(tail)) return 'commit'
  return BEGINS.test(head) && !ROLLS_BACK.test(tail) ? 'begin' : 'none'
}

function fromFirstKeyword(text: string): string {
  let rest = text.replace(PADDING, '')
  while (rest.startsWith('/*')) {
    const end = endOfComment(rest, 0)
    rest = end === -1 ? '' : rest.slice(end).replace(PADDING, '')
  }
  return rest
}
