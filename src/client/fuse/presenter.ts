// Shows nodes to the kernel: mapped ids, masked modes, and how long it may keep what it is shown.
import { type Writer, writeUint53 } from '../../protocol/codec';
import { type Attr, FileType, typeOf } from '../../protocol/structs';
import type { Entry, Node } from '../cache/node';
import type { FileSystem } from '../file-system';
import { ENTRY_REPLY_BYTES } from './abi';

const ATTR_REPLY_BYTES = 104;
const STATX_REPLY_BYTES = 288;
const STATX_BASIC_STATS = 0x7ff;
const STATX_BTIME = 0x800;
const WRITE_BITS = 0o222;
/** Programs size their buffers by this, and each call costs the same whatever its size. */
const PREFERRED_IO_BYTES = 64 * 1024;

function writeLifetime(buffer: Buffer, secondsAt: number, nanosecondsAt: number, milliseconds: number): void {
  const whole = Math.max(Math.floor(milliseconds), 0);
  buffer.writeUInt32LE(Math.floor(whole / 1000), secondsAt);
  buffer.writeUInt32LE((whole % 1000) * 1e6, nanosecondsAt);
}

export class Presenter {
  constructor(private readonly fs: FileSystem) {}

  /** With `keep` false the kernel asks again next time. */
  writeAttributes(writer: Writer, node: Node, keep: boolean): void {
    const at = writer.take(ATTR_REPLY_BYTES);
    const { buffer } = writer;
    buffer.fill(0, at, writer.offset);
    if (keep) writeLifetime(buffer, at, at + 8, this.lendAttributes(node));
    this.writeStat(buffer, at + 16, node);
  }

  /** Without a node, the name is absent. A node is lent to the kernel: `forget` it if the reply is not taken. */
  writeEntry(writer: Writer, entry: Entry | undefined, node: Node | undefined): void {
    const at = writer.take(ENTRY_REPLY_BYTES);
    const { buffer } = writer;
    buffer.fill(0, at, writer.offset);
    if (entry && entry.node === node && this.kernelMayKeep(entry)) {
      entry.kernelUntil = entry.until;
      writeLifetime(buffer, at + 16, at + 32, entry.until - performance.now());
    }
    if (!node) return;
    this.fs.tree.lend(node);
    writeUint53(buffer, node.id, at);
    writeLifetime(buffer, at + 24, at + 36, this.lendAttributes(node));
    this.writeStat(buffer, at + 40, node);
  }

  /** As `writeAttributes`, with the time of birth. */
  writeStatx(writer: Writer, node: Node): void {
    const at = writer.take(STATX_REPLY_BYTES);
    const { buffer } = writer;
    const { attr } = node;
    const { size, mode, uid, gid } = this.shown(node);
    buffer.fill(0, at, writer.offset);
    writeLifetime(buffer, at, at + 8, this.lendAttributes(node));
    const statx = buffer.subarray(at + 32);
    statx.writeUInt32LE(STATX_BASIC_STATS | (attr.btime ? STATX_BTIME : 0), 0);
    statx.writeUInt32LE(PREFERRED_IO_BYTES, 4);
    [attr.nlink, uid, gid, mode].forEach((value, index) => statx.writeUInt32LE(value, 16 + 4 * index));
    statx.writeBigUInt64LE(attr.ino, 32);
    writeUint53(statx, size, 40);
    writeUint53(statx, attr.blocks, 48);
    [attr.atime, attr.btime, attr.ctime, attr.mtime].forEach((time, index) => {
      if (time) statx.writeUInt32LE(time.nanoseconds, statx.writeBigInt64LE(time.seconds, 64 + 16 * index));
    });
    statx.writeUInt32LE((attr.rdev >>> 8) & 0xfff, 128);
    statx.writeUInt32LE((attr.rdev & 0xff) | ((attr.rdev >>> 12) & 0xfff00), 132);
  }

  /** Whether the kernel may follow the name without asking. It asks nothing when it opens a FIFO or a socket. */
  kernelMayKeep({ parent, node }: Entry): boolean {
    const { strict, soleUser, tree } = this.fs;
    if (strict || parent.ignoresCase) return false;
    if (soleUser === undefined) return true;
    const type = node && typeOf(node.attr.mode);
    return parent !== tree.root && type !== FileType.fifo && type !== FileType.socket;
  }

  private shown(node: Node): Pick<Attr, 'size' | 'mode' | 'uid' | 'gid'> {
    const { ids, remote, writer } = this.fs;
    const { attr } = node;
    return {
      // A smaller size would make the kernel cut off what has just been written.
      size: Math.max(attr.size, writer.pendingEnd(node) ?? 0),
      mode: remote.readWrite ? attr.mode : attr.mode & ~WRITE_BITS,
      uid: ids.users.toClient(attr.uid),
      gid: ids.groups.toClient(attr.gid),
    };
  }

  /** Returns for how many milliseconds. The kernel asks again in time for the data's age to be checked. */
  private lendAttributes(node: Node): number {
    if (this.fs.writer.pendingEnd(node) !== undefined || this.fs.files.mayHideStores(node)) return 0;
    const until = node.openCount > 0 ? Math.min(node.attrUntil, node.dataUntil ?? Infinity) : node.attrUntil;
    node.kernelAttrUntil = Math.max(node.kernelAttrUntil, until);
    return until - performance.now();
  }

  private writeStat(buffer: Buffer, at: number, node: Node): void {
    const { attr } = node;
    const { size, mode, uid, gid } = this.shown(node);
    const view = new DataView(buffer.buffer, buffer.byteOffset + at);
    view.setBigUint64(0, attr.ino, true);
    writeUint53(buffer, size, at + 8);
    writeUint53(buffer, attr.blocks, at + 16);
    view.setBigInt64(24, attr.atime.seconds, true);
    view.setBigInt64(32, attr.mtime.seconds, true);
    view.setBigInt64(40, attr.ctime.seconds, true);
    view.setUint32(48, attr.atime.nanoseconds, true);
    view.setUint32(52, attr.mtime.nanoseconds, true);
    view.setUint32(56, attr.ctime.nanoseconds, true);
    view.setUint32(60, mode, true);
    view.setUint32(64, attr.nlink, true);
    view.setUint32(68, uid, true);
    view.setUint32(72, gid, true);
    view.setUint32(76, attr.rdev, true);
    view.setUint32(80, PREFERRED_IO_BYTES, true);
  }
}
