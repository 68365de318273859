// The numbers and vectors of WebAssembly's binary format.

export class Reader {
  at = 0

  constructor(bytes) {
    this.bytes = bytes
  }

  get done() {
    return this.at === this.bytes.length
  }

  take(length) {
    if (this.at + length > this.bytes.length) throw new Error('The WebAssembly ends too soon')
    return this.bytes.subarray(this.at, (this.at += length))
  }

  byte() {
    return this.take(1)[0]
  }

  /** An unsigned LEB128 number. It also steps over a signed one. */
  number() {
    for (let value = 0, weight = 1; ; weight *= 128) {
      const byte = this.byte()
      value += (byte & 127) * weight
      if (byte < 128) return value
    }
  }

  sized() {
    return this.take(this.number())
  }

  vector(readItem) {
    return Array.from({ length: this.number() }, readItem)
  }
}

export const unsigned = (value) => (value < 128 ? [value] : [(value & 127) | 128, ...unsigned(value >>> 7)])
/** For a number that is not negative, where the format wants a signed one. */
export const signed = (value) => (value < 64 ? [value] : [(value & 127) | 128, ...signed(value >>> 7)])

export const join = (parts) => Buffer.concat(parts.map((part) => Uint8Array.from(part)))
export const sized = (bytes) => join([unsigned(bytes.length), bytes])
export const vector = (items) => join([unsigned(items.length), ...items])
