// Tells the kernel to drop what it has cached. The kernel may take locks for that which a waiting
// call holds, so the messages are written from other threads, in two lanes that cannot block each other.
import { write } from 'node:fs';
import { type Codec, Writer } from '../../protocol/codec';
import type { Entry, KernelCache, Node } from '../cache/node';
import { EXPIRE_ONLY, FIRST_MINOR_WITH_EXPIRE_ONLY, Notification, REPLY_HEADER_BYTES, replies } from './abi';

const NO_PAGES = 2n ** 64n - 1n;
const RETRY_MS = 10;
const MAX_RETRIES = 10;

const scratch = new Writer();

function encode<T>(code: number, codec: Codec<T>, value: T): Buffer {
  scratch.offset = REPLY_HEADER_BYTES;
  codec.write(scratch, value);
  const message = Buffer.from(scratch.buffer.subarray(0, scratch.offset)).fill(0, 0, REPLY_HEADER_BYTES);
  message.writeUInt32LE(message.length, 0);
  message.writeInt32LE(code, 4);
  return message;
}

/** One message at a time. Requests about the same thing merge while they wait; `true` asks for more. */
class Lane<Subject> {
  private waiting = new Map<Subject, boolean>();
  private barriers: (() => void)[] = [];
  private busy = false;

  constructor(private readonly send: (subject: Subject, thorough: boolean) => Promise<void>) {}

  add(subject: Subject, thorough: boolean): void {
    this.waiting.set(subject, thorough || this.waiting.get(subject) === true);
    if (!this.busy) void this.run();
  }

  async settled(): Promise<void> {
    if (this.busy) await new Promise<void>((resolve) => this.barriers.push(resolve));
  }

  private async run(): Promise<void> {
    this.busy = true;
    while (this.waiting.size > 0 || this.barriers.length > 0) {
      const { waiting, barriers } = this;
      this.waiting = new Map();
      this.barriers = [];
      for (const [subject, thorough] of waiting) await this.send(subject, thorough);
      for (const resolve of barriers) resolve();
    }
    this.busy = false;
  }
}

export class Notifier implements KernelCache {
  private device: number | undefined;
  private canExpire = false;
  private readonly inodes = new Lane<Node>((node, withPages) => this.sendInode(node, withPages, MAX_RETRIES));
  private readonly entries = new Lane<Entry>((entry, hard) => this.sendEntry(entry, hard));

  start(device: number, protocolMinor: number): void {
    this.device = device;
    this.canExpire = protocolMinor >= FIRST_MINOR_WITH_EXPIRE_ONLY;
  }

  /** Resolves when no write to the device is under way or to come. */
  stop(): Promise<void> {
    this.device = undefined;
    return this.settled('all');
  }

  dropAttributes(node: Node, withPages: boolean): void {
    if (node.lookups > 0) this.inodes.add(node, withPages);
  }

  dropEntry(entry: Entry, gently: boolean): void {
    // An older kernel would cut off programs inside the directory; there it must run out by itself.
    if (gently && !this.canExpire && entry.node?.directory) return;
    if (entry.parent.lookups > 0) this.entries.add(entry, !gently);
  }

  async settled(what: 'all' | 'inodes'): Promise<void> {
    await Promise.all([this.inodes.settled(), what === 'all' && this.entries.settled()]);
  }

  private async sendInode(node: Node, withPages: boolean, retries: number): Promise<void> {
    const body = { id: node.id, offset: withPages ? 0n : NO_PAGES, length: 0 };
    const known = await this.write(encode(Notification.invalidateInode, replies.invalidateInode, body));
    if (known || retries === 0) return;
    // The kernel may still be making the inode, from a reply that is now out of date.
    setTimeout(() => node.lookups > 0 && void this.sendInode(node, false, retries - 1), RETRY_MS).unref();
  }

  private async sendEntry({ parent, name }: Entry, hard: boolean): Promise<void> {
    const body = { parentId: parent.id, nameLength: name.length, flags: hard ? 0 : EXPIRE_ONLY, name };
    await this.write(encode(Notification.invalidateEntry, replies.invalidateEntry, body));
  }

  /** False if the kernel has nothing of the kind. */
  private write(message: Buffer): Promise<boolean> {
    return new Promise((resolve) => {
      if (this.device === undefined) resolve(true);
      else write(this.device, message, (error) => resolve(error?.code !== 'ENOENT'));
    });
  }
}
