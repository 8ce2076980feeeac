// Writes attributes and names in the kernel's layouts. They are the bulk of all replies, so they are laid
// out by hand and not with the codecs of abi.ts.
import { STATX_BASIC_STATS, STATX_BTIME } from '../../platform/statx-mask';
import { type Writer, writeUint53 } from '../../protocol/codec';
import type { DirectoryEntry, ShownAttributes, ShownName } from '../file-system';
import { replies } from './abi';

const ATTR_REPLY_BYTES = 104;
const ENTRY_REPLY_BYTES = 128;
const STATX_REPLY_BYTES = 288;
const DIRENT_BYTES = 24;
/** Programs size their buffers by this, and each call costs the same whatever its size. */
const PREFERRED_IO_BYTES = 64 * 1024;

const paddedLength = (name: string): number => (name.length + 7) & ~7;

/** Returns where the zeros start. */
function takeZeros(writer: Writer, length: number): number {
  const at = writer.take(length);
  writer.buffer.fill(0, at, writer.offset);
  return at;
}

function writeLifetime(buffer: Buffer, secondsAt: number, nanosecondsAt: number, milliseconds: number): void {
  const whole = Math.max(Math.floor(milliseconds), 0);
  buffer.writeUInt32LE(Math.floor(whole / 1000), secondsAt);
  buffer.writeUInt32LE((whole % 1000) * 1e6, nanosecondsAt);
}

function writeStat({ buffer, view }: Writer, at: number, attr: ShownAttributes): void {
  view.setBigUint64(at, attr.ino, true);
  writeUint53(buffer, attr.size, at + 8);
  writeUint53(buffer, attr.blocks, at + 16);
  view.setBigInt64(at + 24, attr.atime.seconds, true);
  view.setBigInt64(at + 32, attr.mtime.seconds, true);
  view.setBigInt64(at + 40, attr.ctime.seconds, true);
  view.setUint32(at + 48, attr.atime.nanoseconds, true);
  view.setUint32(at + 52, attr.mtime.nanoseconds, true);
  view.setUint32(at + 56, attr.ctime.nanoseconds, true);
  view.setUint32(at + 60, attr.mode, true);
  view.setUint32(at + 64, attr.nlink, true);
  view.setUint32(at + 68, attr.uid, true);
  view.setUint32(at + 72, attr.gid, true);
  view.setUint32(at + 76, attr.rdev, true);
  view.setUint32(at + 80, PREFERRED_IO_BYTES, true);
}

export function writeAttributes(writer: Writer, attr: ShownAttributes): void {
  const at = takeZeros(writer, ATTR_REPLY_BYTES);
  writeLifetime(writer.buffer, at, at + 8, attr.keepMs);
  writeStat(writer, at + 16, attr);
}

/** As `writeAttributes`, with the time of birth. */
export function writeStatx(writer: Writer, attr: ShownAttributes): void {
  const at = takeZeros(writer, STATX_REPLY_BYTES);
  writeLifetime(writer.buffer, at, at + 8, attr.keepMs);
  const statx = writer.buffer.subarray(at + 32);
  statx.writeUInt32LE(STATX_BASIC_STATS | (attr.btime ? STATX_BTIME : 0), 0);
  statx.writeUInt32LE(PREFERRED_IO_BYTES, 4);
  [attr.nlink, attr.uid, attr.gid, attr.mode].forEach((value, index) =>
    statx.writeUInt32LE(value, 16 + 4 * index),
  );
  statx.writeBigUInt64LE(attr.ino, 32);
  writeUint53(statx, attr.size, 40);
  writeUint53(statx, attr.blocks, 48);
  [attr.atime, attr.btime, attr.ctime, attr.mtime].forEach((time, index) => {
    if (time) statx.writeUInt32LE(time.nanoseconds, statx.writeBigInt64LE(time.seconds, 64 + 16 * index));
  });
  statx.writeUInt32LE((attr.rdev >>> 8) & 0xfff, 128);
  statx.writeUInt32LE((attr.rdev & 0xff) | ((attr.rdev >>> 12) & 0xfff00), 132);
}

export function writeName(writer: Writer, { file, keepMs }: ShownName): void {
  const at = takeZeros(writer, ENTRY_REPLY_BYTES);
  const { buffer } = writer;
  writeLifetime(buffer, at + 16, at + 32, keepMs);
  if (!file) return;
  writeUint53(buffer, file.inode, at);
  writeLifetime(buffer, at + 24, at + 36, file.attributes.keepMs);
  writeStat(writer, at + 40, file.attributes);
}

export const directoryEntryBytes = (name: string): number =>
  ENTRY_REPLY_BYTES + DIRENT_BYTES + paddedLength(name);

export function writeDirectoryEntry(
  writer: Writer,
  { name, ino, type, nextOffset, shown }: DirectoryEntry,
): void {
  writeName(writer, shown);
  replies.dirent.write(writer, { ino, nextOffset, nameLength: name.length, type: type >> 12 });
  const at = takeZeros(writer, paddedLength(name));
  writer.buffer.write(name, at, 'latin1');
}
