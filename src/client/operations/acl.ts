// POSIX ACLs in the form of Linux's extended attributes: a version, then entries of tag, rights and id.
import { FsError } from '../../protocol/errors';

const HEADER_BYTES = 4;
const ENTRY_BYTES = 8;
const Tag = { owner: 1, user: 2, owningGroup: 4, group: 8, others: 32 };
const MODE_SHIFTS = new Map([
  [Tag.owner, 6],
  [Tag.owningGroup, 3],
  [Tag.others, 0],
]);

function entryOffsets(acl: Buffer): number[] {
  const count = (acl.length - HEADER_BYTES) / ENTRY_BYTES;
  if (!Number.isInteger(count) || count < 0) throw new FsError('EINVAL');
  return Array.from({ length: count }, (_, index) => HEADER_BYTES + index * ENTRY_BYTES);
}

export function withMappedIds(acl: Buffer, map: (kind: 'users' | 'groups', id: number) => number): Buffer {
  const mapped = Buffer.from(acl);
  for (const at of entryOffsets(acl)) {
    const tag = acl.readUInt16LE(at);
    if (tag !== Tag.user && tag !== Tag.group) continue;
    mapped.writeUInt32LE(map(tag === Tag.user ? 'users' : 'groups', acl.readUInt32LE(at + 4)), at + 4);
  }
  return mapped;
}

/** The permission bits that say all that the ACL does, if there are such. */
export function modeEqualTo(acl: Buffer): number | undefined {
  const offsets = entryOffsets(acl);
  let mode = 0;
  for (const at of offsets) {
    const shift = MODE_SHIFTS.get(acl.readUInt16LE(at));
    if (shift === undefined) return undefined;
    mode |= (acl.readUInt16LE(at + 2) & 7) << shift;
  }
  return offsets.length === MODE_SHIFTS.size ? mode : undefined;
}
