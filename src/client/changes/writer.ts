// Changes to file data. Writes are sent at once and acknowledged before the server answers, up to a window.
// The price is that an error arrives late: at a later write, and at every fsync and close of that descriptor.
import { fromBytes } from '../../platform/libc';
import type { Log } from '../../platform/log';
import type { Soon } from '../../platform/soon';
import { copyOf, giveBack, partOf } from '../../protocol/buffer-pool';
import { FsError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import { LIMITS } from '../../protocol/limits';
import { AttrFlag, OpenFlag } from '../../protocol/structs';
import type { Cache, LocalChangeOf, Node } from '../cache/cache';
import type { OpenFile } from '../remote/open-file';
import type { Remote } from '../remote/remote';
import type { Gateway } from './gateway';
import { PendingWrites } from './pending-writes';
import type { Queue } from './queue';
import type { Answer } from './waiting-changes';

const JOURNALLED_PIECE_BYTES = LIMITS.readBytes / 2;
const EXECUTE_BITS = 0o111;

export interface WriteOptions {
  append: boolean;
  /** The kernel is writing out a mapping's pages. It does not hold the program up, and never tries again. */
  fromMapping: boolean;
}

export class Writer {
  /** Open files that hold data which the server has not synced, with the number of their last write. */
  private readonly unsynced = new Map<Node, number>();
  private readonly pending = new PendingWrites();
  private readonly toldOfLoss = new WeakSet<OpenFile>();
  private writes = 0;
  private pauses = 0;

  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly gateway: Gateway,
    private readonly queue: Pick<Queue, 'window'>,
    private readonly log: Log,
  ) {}

  get isIdle(): boolean {
    return this.pending.isEmpty;
  }

  isWriting(node: Node): boolean {
    return this.pending.of(node) !== undefined;
  }

  /** The file's size, counting the writes in flight. */
  sizeOf(node: Node): number {
    return Math.max(node.attr.size, this.pending.of(node)?.end ?? 0);
  }

  /** Opens a file for writing or truncating. */
  open(node: Node, flags: number): Soon<OpenFile> {
    const { gateway, remote } = this;
    const change = { kind: 'open', file: { node }, time: undefined, flags, handle: 0 } as const;
    const truncates = (flags & OpenFlag.truncate) !== 0;
    const wait = (): Promise<OpenFile> => {
      if (truncates) this.onDataChanged(node);
      return gateway.wait(change, ({ file: attr }, handle) => {
        const file = remote.files.add(node, flags, handle);
        if (truncates) this.onDataChanged(node);
        this.cache.recordOwnChange(node, attr, truncates ? 'kernel-knows' : 'tell-kernel');
        if (truncates) this.onEmptied(node);
        return file;
      });
    };
    return gateway.submit(change, () => remote.files.add(node, flags, 0), wait);
  }

  /** `data` is copied before this returns. */
  write(file: OpenFile, offset: number, data: Buffer, options: WriteOptions): Soon<void> {
    const { append, fromMapping } = options;
    this.gateway.checkWritable();
    if (file.failure) throw file.failure;
    if (offset + data.length >= Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG');
    if (file.lostWrite && !fromMapping && !this.toldOfLoss.has(file)) {
      this.toldOfLoss.add(file);
      throw file.lostWrite;
    }
    if (!file.lostWrite && this.writeToJournal(file, offset, data, append))
      return this.gateway.writeBack?.pace();
    if (!fromMapping && this.remote.isOfflineFor(file.node))
      return this.writeOnceOnline(file, offset, Buffer.from(data), options);
    const waits =
      fromMapping ||
      this.remote.isHeld(file.node) ||
      this.gateway.writeBack?.isNearlyFull(file.node, data.length) === true;
    if (file.handle !== 0) return this.send(file, offset, data, append, waits);
    const kept = Buffer.from(data);
    return this.remote.ensureHandle(file).then(() => this.send(file, offset, kept, append, true));
  }

  async allocate(file: OpenFile, offset: number, length: number, flags: number): Promise<void> {
    await this.remote.ensureHandle(file);
    const change = { kind: 'allocate', file, time: undefined, offset, length, flags } as const;
    await this.gateway.wait(change, (answer) => this.recordServerSideChange(file.node, answer));
  }

  /** Returns how many bytes it copied. */
  async copy(
    source: OpenFile,
    sourceOffset: number,
    file: OpenFile,
    offset: number,
    wanted: number,
  ): Promise<number> {
    const { gateway, remote } = this;
    const length = Math.min(wanted, LIMITS.copyBytes);
    const isCached = gateway.writeBack && !source.failure && !this.isWriting(source.node);
    const content = isCached ? this.cache.blocks.toOpen(source.node) : undefined;
    const part = content && Buffer.concat(content).subarray(sourceOffset, sourceOffset + length);
    if (part && this.writeToJournal(file, offset, part, false)) {
      await gateway.writeBack?.pace();
      return part.length;
    }
    await Promise.all([remote.ensureHandle(source), remote.ensureHandle(file)]);
    const change = { kind: 'copy', file, time: undefined, offset, length, source, sourceOffset } as const;
    return gateway.wait(change, (answer) => {
      this.recordServerSideChange(file.node, answer);
      return Math.min(answer.copied, length);
    });
  }

  /** Invalidates the cached data and marks the file as unsynced, for a truncation, an allocate or a copy. */
  onDataChanged(node: Node): void {
    this.cache.blocks.doubt(node, 'kernel-knows');
    this.markUnsynced(node);
  }

  /** Call it when a reply says that this mount has created the file, or truncated it to nothing. */
  onEmptied(node: Node): void {
    this.gateway.writeBack?.refusalGuard.onStartingAfresh(node);
    if (node.attr.size === 0 && !this.isWriting(node)) this.cache.blocks.recordResize(node, 0, true);
  }

  /** Sends a setattr without waiting, so that the descriptor reports any failure. False if the caller must wait. */
  sendLikeWrite(file: OpenFile, change: LocalChangeOf<'setattr'>): boolean {
    const { waiting } = this.gateway;
    if (!waiting.mayAcknowledge || this.remote.link.isOffline || this.remote.isHeld(file.node)) return false;
    const record = ({ file: attr }: Answer): void => this.cache.recordOwnChange(file.node, attr);
    this.track(file, 0, waiting.add({ ...change, file }, 'sent', record), false);
    return true;
  }

  /** Resolves when the server has answered the writes made so far. */
  async drain(node: Node): Promise<void> {
    const pending = this.pending.of(node);
    if (!pending) return;
    this.gateway.flush();
    await pending.last;
  }

  async drainAll(): Promise<void> {
    await Promise.all(this.pending.nodes.map((node) => this.drain(node)));
  }

  /** As `drain`, and reports a write of this descriptor that has failed. */
  async flush(file: OpenFile): Promise<void> {
    if (file.writable) await this.drain(file.node);
    if (file.lostWrite) throw file.lostWrite;
  }

  /** As `flush`, and leaves a program fit to run on the server, which Linux refuses while it is open for writing. */
  flushForClose(file: OpenFile): Promise<void> | undefined {
    const pausing = this.pauseIfProgram(file);
    if (!pausing && !file.lostWrite && !(file.writable && this.isWriting(file.node))) return undefined;
    // A change of mode may have been among the writes.
    return this.flush(file).then(() => pausing ?? this.pauseIfProgram(file));
  }

  sync(file: OpenFile, dataOnly: boolean): Promise<void> {
    return this.gateway.sync(file.node, () => this.syncOnServer(file, dataOnly));
  }

  syncDirectory(dir: Node, dataOnly: boolean): Promise<void> {
    return this.gateway.sync(dir, async () => {
      if (dir.attr.nlink > 0)
        await this.remote.call(
          'fsync',
          (targetOf) => ({ target: targetOf(dir), dataOnly }),
          () => undefined,
        );
    });
  }

  onFileClosed(node: Node): void {
    if (node.openCount === 0) this.unsynced.delete(node);
    this.gateway.onClosed(node);
  }

  /** The server's machine has restarted, and may have lost whatever it had not synced. */
  failUnsyncedWrites(): void {
    for (const file of this.remote.files.all) {
      if (!file.writable || !this.unsynced.has(file.node) || this.remote.isHeld(file.node)) continue;
      this.onWriteLost(file, new FsError('EIO'));
      this.cache.blocks.discard(file.node);
      this.cache.blocks.doubt(file.node, 'tell-kernel');
    }
  }

  /** Offline a write stays out of the queue, so that it has changed nothing if the link gives up. */
  private async writeOnceOnline(
    file: OpenFile,
    offset: number,
    data: Buffer,
    options: WriteOptions,
  ): Promise<void> {
    await this.gateway.waiting.untilOnline();
    // Its program was killed while it waited.
    if (file.released) throw new FsError('EINTR');
    await this.write(file, offset, data, options);
  }

  /** False unless every piece was journalled: the caller then sends the whole write. An append is one piece. */
  private writeToJournal(file: OpenFile, offset: number, data: Buffer, isAppend: boolean): boolean {
    const { node, opener: pid } = file;
    if (!this.gateway.writeBack || this.remote.isHeld(node)) return false;
    const pieceBytes = isAppend ? data.length : JOURNALLED_PIECE_BYTES;
    for (let at = 0; at < data.length; at += pieceBytes) {
      const start = isAppend ? node.attr.size : offset + at;
      const piece = partOf(data, at, at + pieceBytes);
      if (
        !this.gateway.journal({
          kind: 'write',
          file,
          time: undefined,
          offset: start,
          isAppend,
          data: piece,
          pid,
        })
      )
        return false;
    }
    if (data.length > 0) this.onWritten(file, offset + data.length);
    return true;
  }

  private send(
    file: OpenFile,
    offset: number,
    data: Buffer,
    isAppend: boolean,
    mustWait: boolean,
  ): Soon<void> {
    const { waiting } = this.gateway;
    const { node } = file;
    this.onWritten(file, offset + data.length);

    const waits = mustWait || file.paused || file.lostWrite !== undefined || !waiting.mayAcknowledge;
    // Small pieces keep a slow link busy and let other calls in between.
    const pieceBytes = isAppend ? data.length : Math.min(LIMITS.dataBytes, this.queue.window.requestBytes);
    const { pauses } = this;
    const sent: Promise<void>[] = [];
    for (let at = 0; at < data.length; at += pieceBytes) {
      const piece = copyOf(partOf(data, at, at + pieceBytes));
      const change = {
        kind: 'write',
        file,
        time: undefined,
        offset: offset + at,
        isAppend,
        data: piece,
      } as const;
      const answered = waiting.add(change, waits ? 'answered' : 'sent', ({ file: attr }) => {
        giveBack(piece);
        this.cache.inodes.recordWriteReply(node, attr);
      });
      this.track(file, change.offset + piece.length, answered, waits);
      sent.push(answered);
    }
    if (!waits) return this.queue.window.room();
    return Promise.all(sent).then(() => {
      if (pauses === this.pauses) file.paused = false;
    });
  }

  /** `end` is the offset after the last byte. */
  private onWritten({ node, bypassesPages }: OpenFile, end: number): void {
    this.markUnsynced(node);
    this.cache.kernel.onWritten(node, end, bypassesPages);
  }

  private async syncOnServer(file: OpenFile, dataOnly: boolean): Promise<void> {
    const { node } = file;
    const lastWrite = this.unsynced.get(node);
    const onSynced = (): void => {
      if (this.unsynced.get(node) === lastWrite) this.unsynced.delete(node);
    };
    // Syncing by path saves the round trip that would open a handle.
    const goesByPath = file.writable && file.handle === 0 && !file.failure && node.attr.flags & AttrFlag.read;
    const synced = goesByPath
      ? this.remote.call('fsync', (targetOf) => ({ target: targetOf(node), dataOnly }), onSynced)
      : this.remote.callOnFile(
          file,
          'fsync',
          (handle) => ({ target: this.remote.targetOf(node, handle), dataOnly }),
          onSynced,
        );
    await Promise.all([synced, this.drain(node)]);
    if (file.lostWrite) throw file.lostWrite;
  }

  private markUnsynced(node: Node): void {
    if (node.openCount > 0) this.unsynced.set(node, ++this.writes);
  }

  private track(file: OpenFile, end: number, answered: Promise<void>, callerWaits: boolean): void {
    const { inodes, blocks } = this.cache;
    this.pending.add(file.node, end, answered, (error) => {
      if (!callerWaits) this.onWriteLost(file, error as FsError);
      // The kernel's pages and size show a write that never happened.
      inodes.invalidate(file.node);
      blocks.doubt(file.node, callerWaits ? 'kernel-knows' : 'tell-kernel');
    });
  }

  /** Makes the descriptor report the error. Also logs it, since many programs ignore the result of close. */
  private onWriteLost(file: OpenFile, error: FsError): void {
    if (file.lostWrite) return;
    file.lostWrite = error;
    const path = fromBytes(file.node.path ?? 'a removed file');
    this.log.error(`a write to ${path} failed (${error.code}) after it was accepted: check that file`);
  }

  /** The server runs an allocate or a copy in the background, so reads may have cached older data meanwhile. */
  private recordServerSideChange(node: Node, { file: attr }: Answer): void {
    this.onDataChanged(node);
    this.cache.recordOwnChange(node, attr);
  }

  /** Has the server stop holding an executable open for writing. The handle stays, for duplicates of the descriptor. */
  private pauseIfProgram(file: OpenFile): Promise<void> | undefined {
    const { remote } = this;
    if (!file.writable || file.handle === 0 || !(file.node.attr.mode & EXECUTE_BITS)) return undefined;
    if (!remote.has(Feature.pauseWriting) || !remote.link.connected) return undefined;
    file.paused = true;
    this.pauses++;
    const paused = remote
      .callOnFile(
        file,
        'pauseWriting',
        (handle) => ({ handle }),
        () => undefined,
        { independent: true },
      )
      .catch(() => undefined);
    // With journalled changes unanswered, the server lacks part of the program anyway, so do not wait.
    return file.node.pending?.own ? undefined : paused;
  }
}
