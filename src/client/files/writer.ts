// Writes are sent at once and acknowledged before the server answers, up to a window. The price is
// that an error arrives late: at a later write, and at every fsync and close of that descriptor.
import { fromBytes } from '../../platform/libc';
import type { Log } from '../../platform/log';
import { copyOf, giveBack } from '../../protocol/buffer-pool';
import { FsError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import { LIMITS } from '../../protocol/limits';
import { type Attr, WriteFlag } from '../../protocol/structs';
import type { Node } from '../cache/node';
import type { Tree } from '../cache/tree';
import type { Remote } from '../remote';
import type { Window } from '../session/window';
import type { OpenFile } from './open-file';

const EXECUTE_BITS = 0o111;

interface Pending {
  count: number;
  /** The size that the file has once they are done, at least. */
  end: number;
  /** Resolves when the last write and all before it are answered. */
  last: Promise<unknown>;
}

export class Writer {
  /** Open files that hold data which the server has not synced, with the number of their last write. */
  readonly unsynced = new Map<Node, number>();
  private readonly pending = new Map<Node, Pending>();
  private readonly toldOfLoss = new WeakSet<OpenFile>();
  private writes = 0;
  private pauses = 0;

  constructor(
    private readonly tree: Tree,
    private readonly remote: Remote,
    private readonly window: Window,
    private readonly log: Log,
  ) {}

  get isIdle(): boolean {
    return this.pending.size === 0;
  }

  /** Undefined if no write is under way. */
  pendingEnd(node: Node): number | undefined {
    return this.pending.get(node)?.end;
  }

  /** `data` is copied before this returns. With `exact`, the result is the server's own. */
  async write(
    file: OpenFile,
    offset: number,
    data: Buffer,
    how: { append: boolean; exact: boolean },
  ): Promise<void> {
    this.remote.checkWritable();
    if (file.failure) throw file.failure;
    if (offset + data.length >= Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG');
    if (file.lostWrite && !how.exact && !this.toldOfLoss.has(file)) {
      this.toldOfLoss.add(file);
      throw file.lostWrite;
    }
    const { node } = file;
    this.changeData(node);
    this.tree.inodes.noteKernelPages(node);

    // Small pieces keep a slow link busy and let other calls in between. An append must stay whole.
    const pieceBytes = how.append
      ? data.length
      : Math.min(LIMITS.readBytes, 2 ** Math.floor(Math.log2(this.window.size / 2)));
    const exact = how.exact || file.paused || file.lostWrite !== undefined;
    const { pauses } = this;
    const sent: Promise<void>[] = [];
    for (let at = 0; at < data.length; at += pieceBytes) {
      sent.push(this.send(file, offset + at, copyOf(data.subarray(at, at + pieceBytes)), how.append, exact));
    }
    await (exact ? Promise.all(sent) : this.window.room());
    if (pauses === this.pauses) file.paused = false;
  }

  /** For any change to a file's data from this side. */
  changeData(node: Node): void {
    this.tree.inodes.dropData(node, 'kernel');
    if (node.openCount > 0) this.unsynced.set(node, ++this.writes);
  }

  /** For a change that the server makes in the background, which reads may have overtaken. */
  absorbChange(node: Node, attr: Attr): void {
    this.changeData(node);
    this.tree.refresh(node, attr, 0, 'kernel');
  }

  /** Resolves when the server has answered the writes made so far. */
  async drain(node: Node): Promise<void> {
    const pending = this.pending.get(node);
    if (!pending) return;
    this.remote.session.link.flush();
    await pending.last;
  }

  async drainAll(): Promise<void> {
    await Promise.all([...this.pending.keys()].map((node) => this.drain(node)));
  }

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

  async sync(file: OpenFile, dataOnly: boolean): Promise<void> {
    const { node } = file;
    const lastWrite = this.unsynced.get(node);
    const synced = file.call(
      'fsync',
      (handle) => ({ target: this.remote.targetOf(node, handle), dataOnly }),
      () => this.unsynced.get(node) === lastWrite && this.unsynced.delete(node),
    );
    await Promise.all([synced, this.drain(node)]);
    if (file.lostWrite) throw file.lostWrite;
  }

  /** Counts `answered` among the node's writes. Unless `exact`, its failure is the file's to report. */
  follow(file: OpenFile, end: number, answered: Promise<void>, exact: boolean): void {
    const { node } = file;
    const pending = this.pending.get(node) ?? { count: 0, end: 0, last: Promise.resolve() };
    this.pending.set(node, pending);
    pending.count++;
    pending.end = Math.max(pending.end, end);
    const finish = (): void => void (--pending.count === 0 && this.pending.delete(node));
    const settled = answered.then(finish, (error: FsError) => {
      if (!exact) this.lose(file, error);
      // The kernel's pages and size show a write that never happened.
      this.tree.inodes.doubt(node);
      this.tree.inodes.dropData(node, exact ? 'kernel' : 'server');
      finish();
    });
    const earlier = pending.last;
    pending.last = settled.then(() => earlier);
  }

  /** Logged too, since many programs ignore the result of close. */
  lose(file: OpenFile, error: FsError): void {
    if (file.lostWrite) return;
    file.lostWrite = error;
    const path = fromBytes(file.node.path ?? 'a removed file');
    this.log.error(`a write to ${path} failed (${error.code}) after it was accepted: check that file`);
  }

  /** The descriptor may have copies, so the handle has to stay. */
  private pauseIfProgram(file: OpenFile): Promise<void> | undefined {
    const { session } = this.remote;
    if (!file.writable || !(file.node.attr.mode & EXECUTE_BITS)) return undefined;
    if (!session.has(Feature.pauseWriting) || !session.link.connected) return undefined;
    file.paused = true;
    this.pauses++;
    return file
      .call(
        'pauseWriting',
        (handle) => ({ handle }),
        () => undefined,
        { independent: true },
      )
      .catch(() => undefined);
  }

  private send(file: OpenFile, offset: number, data: Buffer, append: boolean, exact: boolean): Promise<void> {
    const answered = file.call(
      'write',
      (handle) => ({ handle, offset, flags: append ? WriteFlag.append : 0, data }),
      ({ attr }) => {
        giveBack(data);
        this.tree.refresh(file.node, attr, 0, 'kernel');
      },
      { canWait: !exact },
    );
    this.follow(file, offset + data.length, answered, exact);
    return this.window.track(data.length, answered);
  }
}
