// Tells the kernel to drop what it has cached, or to show it. A drop may need a kernel lock that a waiting
// call holds, so drops are written from other threads, in two lanes that cannot block each other.
import { constants } from 'node:os';
import { type Codec, Writer } from '../../protocol/codec';
import type { KernelCache, KernelInode, KernelName, KernelProgress } from '../kernel-cache';
import {
  EXPIRE_ONLY,
  FIRST_MINOR_WITH_EXPIRE_ONLY,
  Notification,
  REPLY_HEADER_BYTES,
  replies,
  requests,
} from './abi';
import type { PatchedFuse } from './addon';
import type { KernelRequest } from './request';

const NO_PAGES = 2n ** 64n - 1n;
const NO_DATA = Buffer.alloc(0);
const RETRY_MS = 10;
const MAX_RETRIES = 10;
const MESSAGES_PER_BATCH = 1024;
const LONG_BACKLOG = 4 * MESSAGES_PER_BATCH;

/** What to drop, and whether thoroughly: an inode with its pages, or a name by detaching it. */
type Drop<Subject> = [Subject, boolean];

/** Appends a message, and returns where it starts. */
function append<T>(writer: Writer, code: number, codec: Codec<T>, value: T): number {
  const at = writer.take(REPLY_HEADER_BYTES);
  codec.write(writer, value);
  writer.buffer.fill(0, at, at + REPLY_HEADER_BYTES);
  writer.buffer.writeUInt32LE(writer.offset - at, at);
  writer.buffer.writeInt32LE(code, at + 4);
  return at;
}

/** A queue of drops that sends one batch at a time. Drops of the same thing merge while they wait. */
class Lane<Subject> {
  backlog = 0;
  private waiting = new Map<Subject, boolean>();
  private barriers: (() => void)[] = [];
  private busy = false;
  private readonly writer = new Writer();

  constructor(private readonly send: (drops: Drop<Subject>[], writer: Writer) => Promise<unknown>) {}

  add(subject: Subject, thorough: boolean): void {
    if (!this.waiting.has(subject)) this.backlog++;
    this.waiting.set(subject, thorough || this.waiting.get(subject) === true);
    if (!this.busy) queueMicrotask(() => void this.run());
    this.busy = true;
  }

  async whenDropped(): Promise<void> {
    if (this.busy) await new Promise<void>((resolve) => this.barriers.push(resolve));
  }

  private async run(): Promise<void> {
    while (this.waiting.size > 0 || this.barriers.length > 0) {
      const drops = [...this.waiting];
      const barriers = this.barriers.splice(0);
      this.waiting = new Map();
      while (drops.length > 0) {
        const batch = drops.splice(0, MESSAGES_PER_BATCH);
        this.writer.offset = 0;
        await this.send(batch, this.writer);
        this.backlog -= batch.length;
      }
      for (const resolve of barriers) resolve();
    }
    this.busy = false;
  }
}

export class Notifier implements KernelCache, KernelProgress {
  private fuse: PatchedFuse | undefined;
  canRevalidate = false;
  private readonly inodes = new Lane<KernelInode>((drops, writer) => this.sendInodes(drops, writer));
  private readonly entries = new Lane<KernelName>((drops, writer) => this.sendEntries(drops, writer));
  private readonly retries = new WeakMap<KernelInode, number>();
  private readonly writer = new Writer();
  private readonly awaitingPages = new Map<number, (pages: Buffer) => void>();
  private lastSerial = 0;

  start(fuse: PatchedFuse, protocolMinor: number): void {
    this.fuse = fuse;
    this.canRevalidate = protocolMinor >= FIRST_MINOR_WITH_EXPIRE_ONLY;
  }

  /** Resolves when no write to the device is under way or to come. */
  stop(): Promise<void> {
    this.fuse = undefined;
    return this.whenDropped('all');
  }

  get isFarBehind(): boolean {
    return this.entries.backlog > LONG_BACKLOG;
  }

  dropAttributes(inode: KernelInode): void {
    if (inode.kernelReferences > 0) this.inodes.add(inode, false);
  }

  dropPages(inode: KernelInode): void {
    if (inode.kernelReferences > 0) this.inodes.add(inode, true);
  }

  revalidateName(name: KernelName): void {
    if (name.parent.kernelReferences > 0) this.entries.add(name, false);
  }

  dropName(name: KernelName): void {
    if (name.parent.kernelReferences > 0) this.entries.add(name, true);
  }

  async whenDropped(what: 'all' | 'inodes'): Promise<void> {
    await Promise.all([this.inodes.whenDropped(), what === 'all' && this.entries.whenDropped()]);
  }

  /** This takes no lock in the kernel, so it is written at once. The answer comes like a request. */
  readPages({ id }: KernelInode, size: number): Promise<Buffer> {
    const { writer } = this;
    const serial = ++this.lastSerial;
    writer.offset = 0;
    append(writer, Notification.retrieve, replies.retrieve, { serial, id, offset: 0, size, pad: 0 });
    if (this.fuse?.reply(writer.buffer, writer.offset, NO_DATA) !== 0) return Promise.resolve(NO_DATA);
    return new Promise((resolve) => this.awaitingPages.set(serial, resolve));
  }

  onPages(request: KernelRequest): void {
    const { size } = request.read(requests.notifyReply);
    this.awaitingPages.get(request.id)?.(Buffer.from(request.readBytes(size)));
    this.awaitingPages.delete(request.id);
  }

  private async sendInodes(drops: Drop<KernelInode>[], writer: Writer): Promise<void> {
    const sent = drops.map(([node, withPages]) => {
      const body = { id: node.id, offset: withPages ? 0n : NO_PAGES, length: 0 };
      return { node, at: append(writer, Notification.invalidateInode, replies.invalidateInode, body) };
    });
    const results = await this.fuse?.notify(writer.buffer.subarray(0, writer.offset));
    for (const { node, at } of sent) {
      node.dropsDone++;
      const retries = this.retries.get(node) ?? 0;
      if (results?.readInt32LE(at + 4) !== -constants.errno.ENOENT || retries === MAX_RETRIES) {
        this.retries.delete(node);
        continue;
      }
      // The kernel may still be making the inode, from a reply that is now out of date.
      this.retries.set(node, retries + 1);
      setTimeout(() => this.dropAttributes(node), RETRY_MS).unref();
    }
  }

  private async sendEntries(drops: Drop<KernelName>[], writer: Writer): Promise<void> {
    for (const [{ parent, name }, hard] of drops) {
      const body = { parentId: parent.id, nameLength: name.length, flags: hard ? 0 : EXPIRE_ONLY, name };
      append(writer, Notification.invalidateEntry, replies.invalidateEntry, body);
    }
    await this.fuse?.notify(writer.buffer.subarray(0, writer.offset));
  }
}
