// The system's libzstd, which systemd and apt both depend on.
import koffi from 'koffi';

export interface Zstd {
  /** Returns the length written, or undefined if `into` is too small. */
  compress(data: Buffer, into: Buffer, level: number): number | undefined;
  /** Returns the length written, or undefined if the data is malformed or would not fit. */
  decompress(data: Buffer, into: Buffer): number | undefined;
}

type Call = (...args: unknown[]) => unknown;

function load(): Zstd {
  const library = koffi.load('libzstd.so.1');
  // Read as signed, an error is negative.
  const compress: Call = library.func(
    'long ZSTD_compressCCtx(void*, void*, size_t, const void*, size_t, int)',
  );
  const decompress: Call = library.func(
    'long ZSTD_decompressDCtx(void*, void*, size_t, const void*, size_t)',
  );
  // These hold only working memory. Nothing of one call's data is used in the next.
  const compressor: unknown = library.func('void* ZSTD_createCCtx()')();
  const decompressor: unknown = library.func('void* ZSTD_createDCtx()')();
  const lengthOf = (result: unknown): number | undefined => (Number(result) < 0 ? undefined : Number(result));
  return {
    compress: (data, into, level) =>
      lengthOf(compress(compressor, into, into.length, data, data.length, level)),
    decompress: (data, into) => lengthOf(decompress(decompressor, into, into.length, data, data.length)),
  };
}

let loaded: Zstd | null | undefined;

/** Undefined on a system without the library. */
export function findZstd(): Zstd | undefined {
  if (loaded === undefined) {
    try {
      loaded = load();
    } catch {
      loaded = null;
    }
  }
  return loaded ?? undefined;
}
