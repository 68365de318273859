/**
 * `field` is the `f` of `t.f`, which calls `f(t)` if `t` has no such column. The `maybe` kinds are names
 * that need not be objects at all, such as words picked out of a function's body.
 */
export type ReferenceKind =
  'relation' | 'function' | 'type' | 'operator' | 'field' | 'maybe-relation' | 'maybe-function'

/** A name to look up in the catalog, encoded so that it serves as a key. */
export type Reference = string & { readonly brand: unique symbol }

/** `path` is a name after its qualifiers, if any. */
export function reference(kind: ReferenceKind, path: readonly string[]): Reference {
  return JSON.stringify([kind, path.at(-2) ?? '', path.at(-1) ?? '']) as Reference
}

/** The schema is empty where the name was not qualified. */
export function partsOf(ref: Reference): [kind: ReferenceKind, schema: string, name: string] {
  return JSON.parse(ref) as [ReferenceKind, string, string]
}

export function mustExist(ref: Reference): boolean {
  const [kind] = partsOf(ref)
  return kind === 'relation' || kind === 'function' || kind === 'type'
}

export function isCall(ref: Reference): boolean {
  const [kind] = partsOf(ref)
  return kind === 'function' || kind === 'maybe-function'
}

/** A generous estimate of the memory that a list of references holds. */
export function bytesOf(references: readonly Reference[]): number {
  return references.reduce((sum, ref) => sum + 40 + 2 * ref.length, 0)
}
