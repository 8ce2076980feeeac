// The directory `shown`: a file for each mount point, with the inode numbers and times that programs were shown for
// files that were written back (cache/shown.ts). It lets the next mount show the same. After the line
// `netfs-shown-1` come the fields below, and then the SHA-256 of all before.
//
// It is written as a mount ends. Losing it only makes programs read those files again.
import { closeSync, constants, fstatSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { makeDirectories, replaceFile } from '../../platform/durable';
import {
  Reader,
  type Value,
  Writer,
  bytes,
  count,
  optional,
  struct,
  time,
  u32,
  u64,
} from '../../protocol/codec';
import { digestOf } from '../../protocol/digest';
import { fileNameFor } from './file-names';

const FIRST_LINE = 'netfs-shown-1\n';
const DIGEST_BYTES = 32;
const MAX_FILE_BYTES = 1024 * 1024 * 1024;

/** `root` is as in a journal's header. `files` is the number of `shownFile` records that follow. */
const head = struct({ root: bytes, lastIno: u64, files: count });
const shownFile = struct({
  ino: u64,
  generation: u32,
  made: optional(struct({ ino: u64, btime: optional(time) })),
  times: optional(struct({ mtime: time, ctime: time, size: count, realCtime: optional(time) })),
});

export interface ShownFiles {
  /** The last inode number that was made up. */
  lastIno: bigint;
  files: Value<typeof shownFile>[];
}

const directoryOf = (stateDir: string): string => join(stateDir, 'shown');

export const shownFileOf = (stateDir: string, mountPoint: string): string =>
  join(directoryOf(stateDir), fileNameFor(mountPoint));

function encodeShown(root: string, { lastIno, files }: ShownFiles): Buffer {
  const writer = new Writer();
  writer.offset = writer.buffer.write(FIRST_LINE);
  head.write(writer, { root, lastIno, files: files.length });
  for (const file of files) shownFile.write(writer, file);
  const body = writer.buffer.subarray(0, writer.offset);
  return Buffer.concat([body, Buffer.from(digestOf(body), 'latin1')]);
}

/** Undefined if it is damaged, of a later format or for another export. */
export function decodeShown(root: string, stored: Buffer): ShownFiles | undefined {
  const body = stored.subarray(0, -DIGEST_BYTES);
  const isWhole = stored.toString('latin1', body.length) === digestOf(body);
  if (!isWhole || body.toString('latin1', 0, FIRST_LINE.length) !== FIRST_LINE) return undefined;
  const reader = new Reader(body.subarray(FIRST_LINE.length));
  const { root: storedRoot, lastIno, files } = head.read(reader);
  if (storedRoot !== root || files > body.length) return undefined;
  return { lastIno, files: Array.from({ length: files }, () => shownFile.read(reader)) };
}

export function readShown(stateDir: string, mountPoint: string, root: string): ShownFiles | undefined {
  const path = shownFileOf(stateDir, mountPoint);
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOFOLLOW);
  try {
    const stats = fstatSync(fd);
    const isOwn = stats.isFile() && stats.uid === process.geteuid?.() && stats.size <= MAX_FILE_BYTES;
    return isOwn ? decodeShown(root, readFileSync(fd)) : undefined;
  } finally {
    closeSync(fd);
  }
}

export function writeShown(stateDir: string, mountPoint: string, root: string, shown: ShownFiles): void {
  makeDirectories(directoryOf(stateDir), 0o700);
  replaceFile(shownFileOf(stateDir, mountPoint), encodeShown(root, shown), 0o600);
}
