// Reads what a git index stages. `git status` rewrites the index with new inode numbers and times, which is no change
// that anybody made. The layout is in gitformat-index(5).
const HEADER_BYTES = 12;
/** Times, device and inode come before the mode, and owner and size after it. */
const [MODE_AT, OBJECT_AT] = [24, 40];
const EXTENDED = 0x4000;
const OBJECT_ID_BYTES = [20, 32];

function entriesOf(index: Buffer, idBytes: number): string | undefined {
  const version = index.readUInt32BE(4);
  const parts: Buffer[] = [];
  let at = HEADER_BYTES;
  for (let left = index.readUInt32BE(8); left > 0; left--) {
    const flagsAt = at + OBJECT_AT + idBytes;
    let nameAt = flagsAt + (index.readUInt16BE(flagsAt) & EXTENDED ? 4 : 2);
    // In version 4, a number says how much of the previous name to drop.
    if (version === 4) while (index.readUInt8(nameAt++) & 0x80);
    const nameEnd = index.indexOf(0, nameAt);
    if (nameEnd < 0) return undefined;
    parts.push(index.subarray(at + MODE_AT, at + MODE_AT + 4), index.subarray(at + OBJECT_AT, nameEnd + 1));
    at = version === 4 ? nameEnd + 1 : at + ((nameEnd - at + 8) & ~7);
  }
  // The extensions must lead exactly to the checksum. One in lower case changes what the entries mean.
  for (; at < index.length - idBytes; at += 8 + index.readUInt32BE(at + 4))
    if (index.readUInt8(at) > 0x5a) return undefined;
  return at === index.length - idBytes ? Buffer.concat(parts).toString('latin1') : undefined;
}

function stagedBy(index: Buffer): string | undefined {
  if (index.toString('latin1', 0, 4) !== 'DIRC') return undefined;
  for (const idBytes of OBJECT_ID_BYTES) {
    try {
      const entries = entriesOf(index, idBytes);
      if (entries !== undefined) return entries;
    } catch {
      // It has the other length of object ids, or is no index.
    }
  }
  return undefined;
}

/** False if either cannot be read. */
export function stageTheSame(a: Buffer, b: Buffer): boolean {
  const staged = stagedBy(a);
  return staged !== undefined && staged === stagedBy(b);
}
