import fc from 'fast-check'

/** Checks a property with a fixed seed, so that a failure in CI is a failure everywhere. */
export function holds<Values>(property: fc.IProperty<Values>) {
  fc.assert(property, { seed: 20261221, numRuns: 300 })
}
