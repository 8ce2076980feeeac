// A version of a file is its size, mtime and ctime. A block on the local disk has a stamp, which is the version that
// it was read from as text, perhaps with a mark in front and a serial number behind.
import { sameTime } from '../../protocol/codec';
import type { Attr } from '../../protocol/structs';

/** The data may have changed without the version, so the stamp cannot vouch for it. */
export const UNRELIABLE = '?';
/** The file was being written, so the block belongs to no version. */
export const MID_WRITE = 'written:';

type SizeAndMtime = Pick<Attr, 'size' | 'mtime'>;

/** Only the ctime may differ, as after a rename or a change of mode. */
export const sameSizeAndMtime = (a: SizeAndMtime, b: SizeAndMtime): boolean =>
  a.size === b.size && sameTime(a.mtime, b.mtime);

export const sameVersion = (a: Attr, b: Attr): boolean =>
  sameSizeAndMtime(a, b) && sameTime(a.ctime, b.ctime);

const sizeAndMtimeOf = ({ size, mtime }: Attr): string => `${size}:${mtime.seconds}:${mtime.nanoseconds}:`;

export const stampOf = (attr: Attr): string =>
  `${sizeAndMtimeOf(attr)}${attr.ctime.seconds}:${attr.ctime.nanoseconds}`;

export const isStampOf = (attr: Attr, stamp: string, countsCtime = false): boolean =>
  stamp.startsWith(countsCtime ? stampOf(attr) : sizeAndMtimeOf(attr), stamp[0] === UNRELIABLE ? 1 : 0);
