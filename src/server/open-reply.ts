import { digestOf } from '../protocol/digest';
import type { Reply } from '../protocol/operations';
import { type Attr, AttrFlag } from '../protocol/structs';

const NO_DATA = Buffer.alloc(0);

/** Leaves the data out if it is the whole file, and the client has it already. */
export function openReply(attr: Attr, data: Buffer, unless: string | undefined): Reply<'open'> {
  if (!unless || data.length !== attr.size || digestOf(data) !== unless) return { attr, data };
  return { attr: Object.assign(attr, { flags: attr.flags | AttrFlag.sameData }), data: NO_DATA };
}
