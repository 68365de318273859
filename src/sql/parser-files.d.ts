// scripts/embed-parser.mjs writes this module into `dist`, and the tests use that one too.

/** The part of libpg-query's WebAssembly module that parsing needs. Numbers are addresses in its memory. */
export interface ParserInstance {
  _malloc(bytes: number): number
  _free(address: number): void
  _wasm_parse_query_raw(text: number): number
  _wasm_free_parse_result(result: number): void
  getValue(address: number, type: 'i32'): number
  lengthBytesUTF8(text: string): number
  stringToUTF8(text: string, address: number, bytes: number): void
  UTF8ToString(address: number): string
}

export interface ParserFiles {
  readonly binary: Uint8Array
  readonly start: (hooks: {
    instantiateWasm(imports: object, receive: (instance: unknown) => void): object
  }) => Promise<ParserInstance>
}

export function readParserFiles(): ParserFiles
