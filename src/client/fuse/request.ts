// One call from the kernel, and its reply.
import { constants as fsConstants } from 'node:fs';
import { constants } from 'node:os';
import { type Codec, Reader, Writer, readUint53, writeUint53 } from '../../protocol/codec';
import type { ErrorCode } from '../../protocol/errors';
import type { CallKind, KernelCall } from '../callers/callers';
import type { FileSystem, Name, ShownName } from '../file-system';
import { Opcode, REPLY_HEADER_BYTES, opcodes, requests } from './abi';
import type { PatchedFuse } from './addon';
import { writeName } from './encoding';

/** Reads the request, calls the file system, and replies. If it fails, its caller sends the error. */
export type Handler = (fs: FileSystem, request: KernelRequest) => unknown;
export type Handlers = Partial<Record<keyof typeof Opcode, Handler>>;

const HEADER_BYTES = 40;
const NO_DATA = Buffer.alloc(0);

const CHANGES = opcodes(
  'setattr',
  'symlink',
  'mknod',
  'mkdir',
  'unlink',
  'rmdir',
  'rename',
  'rename2',
  'link',
  'create',
  'tmpfile',
  'write',
  'fallocate',
  'copyFileRange',
  'setxattr',
  'removexattr',
);

/** Any other opcode is `by-path`. */
const KINDS = new Map<number, CallKind>([
  [Opcode.lookup, 'lookup'],
  [Opcode.getattr, 'getattr'],
  [Opcode.setlk, 'lock'],
  [Opcode.setlkw, 'lock'],
  [Opcode.read, 'read'],
  [Opcode.flush, 'close'],
  [Opcode.write, 'open-file'],
  [Opcode.release, 'open-file'],
  [Opcode.fsync, 'open-file'],
  [Opcode.readdirplus, 'open-file'],
  [Opcode.releasedir, 'open-file'],
  [Opcode.fsyncdir, 'open-file'],
]);

const out = new Writer();

export class KernelRequest implements KernelCall {
  readonly opcode: number;
  readonly kind: CallKind;
  readonly id: number;
  readonly inode: number;
  readonly uid: number;
  readonly gid: number;
  readonly pid: number;
  readonly lookedUp: Name | undefined;
  readonly changesFiles: boolean;
  interrupted = false;
  abandoned: KernelCall['abandoned'];
  answered = false;
  private readonly body: Reader;

  constructor(
    message: Buffer,
    private readonly fuse: PatchedFuse,
  ) {
    this.opcode = message.readUInt32LE(4);
    this.kind = KINDS.get(this.opcode) ?? 'by-path';
    this.id = readUint53(message, 8);
    this.inode = readUint53(message, 16);
    this.uid = message.readUInt32LE(24);
    this.gid = message.readUInt32LE(28);
    this.pid = message.readUInt32LE(32);
    const truncates = this.opcode === Opcode.open && message.readUInt32LE(HEADER_BYTES) & fsConstants.O_TRUNC;
    this.changesFiles = CHANGES.has(this.opcode) || Boolean(truncates);
    this.body = new Reader(message);
    this.body.offset = HEADER_BYTES;
    this.lookedUp = this.opcode === Opcode.lookup ? this.child(this.read(requests.name)) : undefined;
  }

  /** The next request overwrites the buffer, so a handler reads all that it needs before it first waits. */
  read<T>(codec: Codec<T>): T {
    return codec.read(this.body);
  }

  peek<T>(codec: Codec<T>): T {
    const value = this.read(codec);
    this.body.offset = HEADER_BYTES;
    return value;
  }

  /** A name in the directory that the request is about. */
  child(name: string): Name {
    return { directory: this.inode, name };
  }

  /** False if the kernel did not take the reply, and so holds nothing that it mentions. */
  reply(fill?: (writer: Writer) => void, data: Buffer = NO_DATA): boolean {
    out.offset = REPLY_HEADER_BYTES;
    fill?.(out);
    return this.send(0, data);
  }

  replyWith<T>(codec: Codec<T>, value: T): boolean {
    return this.reply((writer) => codec.write(writer, value));
  }

  get replyWithName(): (shown: ShownName) => boolean {
    return (shown) => this.reply((writer) => writeName(writer, shown));
  }

  fail(code: ErrorCode): void {
    out.offset = REPLY_HEADER_BYTES;
    this.send(-constants.errno[code], NO_DATA);
  }

  private send(error: number, data: Buffer): boolean {
    if (this.answered) return false;
    this.answered = true;
    out.buffer.writeUInt32LE(out.offset + data.length, 0);
    out.buffer.writeInt32LE(error, 4);
    writeUint53(out.buffer, this.id, 8);
    return this.fuse.reply(out.buffer, out.offset, data) === 0;
  }
}
