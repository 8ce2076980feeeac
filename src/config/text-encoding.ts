import { isUtf8 } from 'node:buffer';

/** Stands for a byte of a legacy code page, whose meaning the file does not state. */
export const UNKNOWN_CHARACTER = '\ufffd';

function decodeUtf16(bytes: Buffer): string | undefined {
  if (bytes.length < 2 || bytes.length % 2 !== 0) return undefined;
  // Without a byte-order mark, the zero half of a first ASCII character gives the order away.
  const first = bytes.readUInt16LE(0);
  if (first === 0xfeff || bytes[1] === 0) return bytes.toString('utf16le');
  if (first === 0xfffe || bytes[0] === 0) return Buffer.from(bytes).swap16().toString('utf16le');
  return undefined;
}

/** Reads text as editors save it: UTF-8 or UTF-16, with any line ends, with or without a mark. */
export function decodeText(bytes: Buffer): string {
  const text =
    decodeUtf16(bytes) ??
    (isUtf8(bytes) ? bytes.toString() : bytes.toString('latin1').replace(/[\x80-\xff]/g, UNKNOWN_CHARACTER));
  return text.replace(/^\ufeff+/, '').replace(/\r+\n?/g, '\n');
}
