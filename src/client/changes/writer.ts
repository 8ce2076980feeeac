// Changes to file data. Writes are sent at once and acknowledged before the server answers, up to a window.
// The price is that an error arrives late: at a later write, and at every fsync and close of that descriptor.
import { fromBytes } from '../../platform/libc';
import type { Log } from '../../platform/log';
import { copyOf, giveBack } from '../../protocol/buffer-pool';
import { FsError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import { LIMITS } from '../../protocol/limits';
import { type Attr, AttrFlag, OpenFlag, WriteFlag } from '../../protocol/structs';
import type { Cache, Node } from '../cache/cache';
import type { OpenFile } from '../remote/open-file';
import type { Remote } from '../remote/remote';
import type { Window } from '../remote/window';
import type { PendingWrites } from './pending-writes';
import type { Sender } from './sender';
import type { Turns } from './turns';

const EXECUTE_BITS = 0o111;

export interface WriteOptions {
  append: boolean;
  /** The kernel is writing out a mapping's pages. It does not hold the program up, and never tries again. */
  fromMapping: boolean;
}

export class Writer {
  /** Open files that hold data which the server has not synced, with the number of their last write. */
  private readonly unsynced = new Map<Node, number>();
  private readonly toldOfLoss = new WeakSet<OpenFile>();
  private writes = 0;
  private pauses = 0;

  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly sender: Sender,
    private readonly turns: Turns,
    private readonly pending: PendingWrites,
    private readonly window: Window,
    private readonly log: Log,
  ) {}

  get isIdle(): boolean {
    return this.pending.isEmpty;
  }

  isWriting(node: Node): boolean {
    return this.pending.of(node) !== undefined;
  }

  /** The file's size, counting the writes under way. */
  sizeOf(node: Node): number {
    return Math.max(node.attr.size, this.pending.of(node)?.end ?? 0);
  }

  /** For any open that may write or truncate. */
  open(node: Node, flags: number): Promise<OpenFile> {
    return this.turns.overwriting(
      node.entries,
      [node],
      (early) => early.open(node, flags),
      () => this.openOnServer(node, flags),
    );
  }

  /** `data` is copied before this returns its promise. */
  async write(file: OpenFile, offset: number, data: Buffer, options: WriteOptions): Promise<void> {
    const { turns } = this;
    const { node } = file;
    this.sender.checkWritable();
    if (file.failure) throw file.failure;
    if (offset + data.length >= Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG');
    if (file.lostWrite && !options.fromMapping && !this.toldOfLoss.has(file)) {
      this.toldOfLoss.add(file);
      throw file.lostWrite;
    }
    const accepted = file.lostWrite ? undefined : this.writeEarly(file, offset, data, options.append);
    if (accepted) return accepted;
    if (!options.fromMapping) this.sender.checkOnline();
    const kept = turns.hasBacklog ? Buffer.from(data) : data;
    const waits = options.fromMapping || turns.writeBack?.isNearlyFull(node, data.length) === true;
    return turns.inTurn([node], () => this.send(file, offset, kept, options.append, waits));
  }

  allocate(file: OpenFile, offset: number, length: number, flags: number): Promise<void> {
    return this.turns.inTurn([file.node], () =>
      this.sender.sendOnFile(
        file,
        'allocate',
        (handle) => ({ handle, flags, offset, length }),
        ({ attr }) => this.recordServerSideChange(file.node, attr),
      ),
    );
  }

  /** Returns how many bytes it copied. */
  async copy(
    from: OpenFile,
    fromOffset: number,
    to: OpenFile,
    offset: number,
    wanted: number,
  ): Promise<number> {
    const length = Math.min(wanted, LIMITS.copyBytes);
    const source =
      this.turns.early && !from.failure ? this.cache.contents.toOpen(from.node, false) : undefined;
    const part = source && Buffer.from(source.subarray(fromOffset, fromOffset + length));
    const accepted = part && this.writeEarly(to, offset, part, false);
    if (accepted) return accepted.then(() => part.length);
    return this.turns.inTurn([to.node], async () => {
      await this.remote.ensureHandle(from);
      return this.sender.sendOnFile(
        to,
        'copy',
        (handle) => ({ from: from.handle, fromOffset, handle, offset, length }),
        ({ copied, attr }) => {
          this.recordServerSideChange(to.node, attr);
          return Math.min(copied, length);
        },
      );
    });
  }

  /** For any change to a file's data from this side. */
  onDataChanged(node: Node): void {
    this.cache.contents.drop(node, 'kernel-knows');
    this.markUnsynced(node);
  }

  /** For a reply which says that this mount has made the file, or cut it to nothing. */
  onEmptied(node: Node): void {
    this.turns.writeBack?.fallout.onStartingAfresh(node);
    if (node.attr.size === 0 && !this.isWriting(node)) this.cache.contents.recordEmptied(node);
  }

  /** For another request that no program waits for. The descriptor reports its failure. */
  countAsWrite(file: OpenFile, answered: Promise<void>): void {
    this.track(file, 0, answered, false);
  }

  /** Resolves when the server has answered the writes made so far. */
  async drain(node: Node): Promise<void> {
    const pending = this.pending.of(node);
    if (!pending) return;
    this.remote.link.flush();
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
  async flushForClose(file: OpenFile): Promise<void> {
    const pausing = this.pauseIfProgram(file);
    await this.flush(file);
    // A change of mode may have been among the writes.
    await (pausing ?? this.pauseIfProgram(file));
  }

  sync(file: OpenFile, dataOnly: boolean): Promise<void> {
    return this.turns.sync(() => this.syncOnServer(file, dataOnly));
  }

  syncDirectory(dir: Node, dataOnly: boolean): Promise<void> {
    return this.turns.sync(async () => {
      if (dir.attr.nlink > 0)
        await this.sender.send(
          'fsync',
          (targetOf) => ({ target: targetOf(dir), dataOnly }),
          () => undefined,
        );
    });
  }

  onFileClosed(node: Node): void {
    if (node.openCount === 0) this.unsynced.delete(node);
    if (!this.remote.files.of(node).some((file) => file.writable)) this.turns.writeBack?.endHistoryOf(node);
  }

  /** The server's machine has restarted, and may have lost whatever it had not synced. */
  failUnsyncedWrites(): void {
    for (const file of this.remote.files.all) {
      if (!file.writable || !this.unsynced.has(file.node)) continue;
      this.onWriteLost(file, new FsError('EIO'));
      this.cache.contents.drop(file.node, 'tell-kernel');
    }
  }

  private openOnServer(node: Node, flags: number): Promise<OpenFile> {
    const truncates = (flags & OpenFlag.truncate) !== 0;
    if (truncates) this.onDataChanged(node);
    return this.remote.withNewHandle((handle) =>
      this.sender.send(
        'open',
        (targetOf) => ({ target: targetOf(node), handle, flags, readLength: 0, unless: undefined }),
        ({ attr }) => {
          const file = this.remote.files.add(node, flags, handle);
          this.cache.recordOwnChange(node, attr, truncates ? 'kernel-knows' : 'tell-kernel');
          if (truncates) this.onEmptied(node);
          return file;
        },
      ),
    );
  }

  private writeEarly(
    file: OpenFile,
    offset: number,
    data: Buffer,
    append: boolean,
  ): Promise<void> | undefined {
    const accepted = this.turns.early?.write(file, offset, data, append);
    if (!accepted || data.length === 0) return accepted;
    this.markUnsynced(file.node);
    this.cache.kernel.onWritten(file.node, offset + data.length);
    return accepted;
  }

  private async send(
    file: OpenFile,
    offset: number,
    data: Buffer,
    append: boolean,
    mustWait: boolean,
  ): Promise<void> {
    this.cache.contents.recordWrite(file.node, offset, data, append);
    this.markUnsynced(file.node);
    this.cache.kernel.onWritten(file.node, offset + data.length);

    const waits = mustWait || file.paused || file.handle === 0 || file.lostWrite !== undefined;
    // Small pieces keep a slow link busy and let other calls in between. An append must stay whole.
    const pieceBytes = append
      ? data.length
      : Math.min(LIMITS.readBytes, 2 ** Math.floor(Math.log2(this.window.size / 2)));
    const { pauses } = this;
    const sent: Promise<void>[] = [];
    for (let at = 0; at < data.length; at += pieceBytes) {
      sent.push(this.sendPiece(file, offset + at, copyOf(data.subarray(at, at + pieceBytes)), append, waits));
    }
    await (waits ? Promise.all(sent) : this.window.room());
    if (pauses === this.pauses) file.paused = false;
  }

  private async syncOnServer(file: OpenFile, dataOnly: boolean): Promise<void> {
    const { node } = file;
    const lastWrite = this.unsynced.get(node);
    const onSynced = (): void => {
      if (this.unsynced.get(node) === lastWrite) this.unsynced.delete(node);
    };
    // That saves the round trip for a handle.
    const goesByPath = file.writable && file.handle === 0 && !file.failure && node.attr.flags & AttrFlag.read;
    const synced = goesByPath
      ? this.sender.send('fsync', (targetOf) => ({ target: targetOf(node), dataOnly }), onSynced)
      : this.sender.sendOnFile(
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

  private sendPiece(
    file: OpenFile,
    offset: number,
    data: Buffer,
    append: boolean,
    waits: boolean,
  ): Promise<void> {
    const answered = this.sender.sendOnFile(
      file,
      'write',
      (handle) => ({ handle, offset, flags: append ? WriteFlag.append : 0, data }),
      ({ attr }) => {
        giveBack(data);
        this.cache.inodes.recordWriteReply(file.node, attr);
      },
      { canWait: !waits, accepted: true },
    );
    this.track(file, offset + data.length, answered, waits);
    return this.window.track(data.length, answered);
  }

  private track(file: OpenFile, end: number, answered: Promise<void>, callerWaits: boolean): void {
    const { inodes, contents } = this.cache;
    this.pending.add(file.node, end, answered, (error) => {
      if (!callerWaits) this.onWriteLost(file, error as FsError);
      // The kernel's pages and size show a write that never happened.
      inodes.invalidate(file.node);
      contents.drop(file.node, callerWaits ? 'kernel-knows' : 'tell-kernel');
    });
  }

  /** Logged too, since many programs ignore the result of close. */
  private onWriteLost(file: OpenFile, error: FsError): void {
    if (file.lostWrite) return;
    file.lostWrite = error;
    const path = fromBytes(file.node.path ?? 'a removed file');
    this.log.error(`a write to ${path} failed (${error.code}) after it was accepted: check that file`);
  }

  /** The server makes such a change in the background, so reads may have overtaken it. */
  private recordServerSideChange(node: Node, attr: Attr): void {
    this.onDataChanged(node);
    this.cache.recordOwnChange(node, attr);
  }

  /** The descriptor may have copies, so the handle has to stay. */
  private pauseIfProgram(file: OpenFile): Promise<void> | undefined {
    const { remote } = this;
    if (!file.writable || file.handle === 0 || !(file.node.attr.mode & EXECUTE_BITS)) return undefined;
    if (!remote.has(Feature.pauseWriting) || !remote.link.connected) return undefined;
    file.paused = true;
    this.pauses++;
    const paused = this.sender
      .sendOnFile(
        file,
        'pauseWriting',
        (handle) => ({ handle }),
        () => undefined,
        { independent: true },
      )
      .catch(() => undefined);
    // The server does not have the whole program yet anyway.
    return file.node.ownStep === 0 ? paused : undefined;
  }
}
