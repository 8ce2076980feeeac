// One call from the kernel, and its reply.
import { constants as fsConstants } from 'node:fs';
import { constants } from 'node:os';
import { type Codec, type Reader, Writer, count } from '../../protocol/codec';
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
const { O_RDWR, O_TRUNC, O_WRONLY } = fsConstants;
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

const LOCKS_AND_SYNCS = opcodes('setlk', 'setlkw', 'fsync', 'fsyncdir');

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
  readonly isWork: boolean;
  interrupted = false;
  abandoned: KernelCall['abandoned'];
  answered = false;

  /** `body` reads the buffer into which the kernel puts each request. */
  constructor(
    private readonly body: Reader,
    private readonly fuse: PatchedFuse,
  ) {
    const { view } = body;
    body.offset = 8;
    this.opcode = view.getUint32(4, true);
    this.kind = KINDS.get(this.opcode) ?? 'by-path';
    this.id = count.read(body);
    this.inode = count.read(body);
    this.uid = view.getUint32(24, true);
    this.gid = view.getUint32(28, true);
    this.pid = view.getUint32(32, true);
    const openFlags = this.opcode === Opcode.open ? view.getUint32(HEADER_BYTES, true) : 0;
    this.changesFiles = CHANGES.has(this.opcode) || (openFlags & O_TRUNC) !== 0;
    this.isWork =
      this.changesFiles || (openFlags & (O_WRONLY | O_RDWR)) !== 0 || LOCKS_AND_SYNCS.has(this.opcode);
    body.offset = HEADER_BYTES;
    this.lookedUp = this.opcode === Opcode.lookup ? this.child(this.read(requests.name)) : undefined;
  }

  /** The next request overwrites the buffer, so a handler reads all that it needs before it first waits. */
  read<T>(codec: Codec<T>): T {
    return codec.read(this.body);
  }

  /** The result is a part of that buffer. */
  readBytes(length: number): Buffer {
    const { body } = this;
    return body.buffer.subarray(body.take(length), body.offset);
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
    out.offset = REPLY_HEADER_BYTES;
    codec.write(out, value);
    return this.send(0, NO_DATA);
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
    const headBytes = out.offset;
    out.view.setUint32(0, headBytes + data.length, true);
    out.view.setInt32(4, error, true);
    out.offset = 8;
    count.write(out, this.id);
    return this.fuse.reply(out.buffer, headBytes, data) === 0;
  }
}
