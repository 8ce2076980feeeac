// POSIX ACLs in the form of Linux's extended attributes: a version, then entries of tag, rights and id.
import { FsError } from '../protocol/errors';

const HEADER_BYTES = 4;
const ENTRY_BYTES = 8;
const Tag = { owner: 1, user: 2, owningGroup: 4, group: 8, mask: 16, others: 32 };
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

/** Where the rights are that the mode stands for, each with its shift there. A mask takes the group's place. */
function modeEntries(acl: Buffer): [at: number, shift: number][] {
  const tags = entryOffsets(acl).map((at) => [at + 2, acl.readUInt16LE(at)] as const);
  const group = tags.some(([, tag]) => tag === Tag.mask) ? Tag.mask : Tag.owningGroup;
  return tags.flatMap(([at, tag]): [number, number][] => {
    const shift = tag === group ? 3 : tag === Tag.owningGroup ? undefined : MODE_SHIFTS.get(tag);
    return shift === undefined ? [] : [[at, shift]];
  });
}

/** The permission bits of a file that has this ACL. */
export const modeOf = (acl: Buffer): number =>
  modeEntries(acl).reduce((mode, [at, shift]) => mode | ((acl.readUInt16LE(at) & 7) << shift), 0);

/** The ACL after a chmod. */
export function withMode(acl: Buffer, mode: number): Buffer {
  const changed = Buffer.from(acl);
  for (const [at, shift] of modeEntries(acl)) changed.writeUInt16LE((mode >> shift) & 7, at);
  return changed;
}
