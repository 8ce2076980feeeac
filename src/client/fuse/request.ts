// One call from the kernel, and its reply.
import { constants as fsConstants } from 'node:fs';
import { constants } from 'node:os';
import { type Codec, Reader, Writer, readUint53, writeUint53 } from '../../protocol/codec';
import type { ErrorCode } from '../../protocol/errors';
import { Opcode, REPLY_HEADER_BYTES, opcodes, requests } from './abi';
import type { PatchedFuse } from './addon';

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

const out = new Writer();

export class KernelRequest {
  readonly opcode: number;
  readonly unique: number;
  readonly nodeId: number;
  readonly uid: number;
  readonly gid: number;
  /** The calling thread. */
  readonly pid: number;
  /** What a lookup asks for. */
  readonly name: string | undefined;
  readonly changesFiles: boolean;
  interrupted = false;
  /** Why the caller was answered before the work was done. */
  abandoned: 'killed' | 'frozen' | undefined;
  answered = false;
  /** The kernel took a successful reply. */
  delivered = false;
  private readonly body: Reader;

  constructor(
    message: Buffer,
    private readonly fuse: PatchedFuse,
  ) {
    this.opcode = message.readUInt32LE(4);
    this.unique = readUint53(message, 8);
    this.nodeId = readUint53(message, 16);
    this.uid = message.readUInt32LE(24);
    this.gid = message.readUInt32LE(28);
    this.pid = message.readUInt32LE(32);
    const truncates = this.opcode === Opcode.open && message.readUInt32LE(HEADER_BYTES) & fsConstants.O_TRUNC;
    this.changesFiles = CHANGES.has(this.opcode) || Boolean(truncates);
    this.body = new Reader(message);
    this.body.offset = HEADER_BYTES;
    this.name = this.opcode === Opcode.lookup ? this.read(requests.name) : undefined;
  }

  /** The next request overwrites the buffer, so a handler reads all that it needs before it first waits. */
  read<T>(codec: Codec<T>): T {
    return codec.read(this.body);
  }

  /** False if the kernel did not take the reply, and so holds nothing that it mentions. */
  reply(fill?: (writer: Writer) => void, data: Buffer = NO_DATA): boolean {
    out.offset = REPLY_HEADER_BYTES;
    fill?.(out);
    this.delivered = this.send(0, data);
    return this.delivered;
  }

  replyWith<T>(codec: Codec<T>, value: T): boolean {
    return this.reply((writer) => codec.write(writer, value));
  }

  fail(code: ErrorCode): void {
    out.offset = REPLY_HEADER_BYTES;
    this.send(-constants.errno[code], NO_DATA);
  }

  abandon(why: 'killed' | 'frozen', code: ErrorCode): void {
    if (!this.answered) this.abandoned = why;
    this.fail(code);
  }

  private send(error: number, data: Buffer): boolean {
    if (this.answered) return false;
    this.answered = true;
    out.buffer.writeUInt32LE(out.offset + data.length, 0);
    out.buffer.writeInt32LE(error, 4);
    writeUint53(out.buffer, this.unique, 8);
    return this.fuse.reply(out.buffer, out.offset, data) === 0;
  }
}
