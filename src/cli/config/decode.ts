import { usageError } from '../exit.js'

/** A config file's text, with "\n" between lines. */
export function decode(bytes: Uint8Array): string {
  const encoding = encodingOf(bytes)
  const text = new TextDecoder(encoding).decode(bytes).replace(/\r+\n|\r/g, '\n')
  // A guess at a code page would change a password without a word.
  const bad = text.search(/[\0\uFFFD]/)
  if (bad < 0) return text.replaceAll('\uFEFF', '')
  throw usageError(
    `The config file is not UTF-8 or UTF-16 text at line ${lineAt(text, bad)}. Save it as UTF-8.`,
  )
}

export function lineAt(text: string, offset: number): number {
  return text.slice(0, offset).split('\n').length
}

/** Without a byte-order mark, UTF-16 shows by the zero half of its first character. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le'
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be'
  return 'utf-8'
}
