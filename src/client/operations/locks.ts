// Locks live in the server's kernel. This side remembers who holds any, to release them at close
// and to fail their descriptors if the session is lost. While the pins answer for a file, that record alone decides.
import { sleep } from '../../platform/clock';
import { Limiter } from '../../platform/limiter';
import { FsError } from '../../protocol/errors';
import type { LockType, Reply } from '../../protocol/operations';
import { type Attr, LOCK_TO_END } from '../../protocol/structs';
import type { Node } from '../cache/cache';
import { Unreachable } from '../errors';
import type { Caller, Lock, LockOperations } from '../file-system';
import type { OpenFile } from '../remote/open-file';
import type { Context } from './context';
import type { HandleTable } from './handle-table';
import { writeOutMappings } from './kernel-sync';
import { type RangeLock, conflicts, withLock } from '../../protocol/lock-ranges';

/** A waiter comes back this often to see whether its program was interrupted. */
const WAIT_SLICE_MS = 100;
/** The server may still be closing the handle that had the lock. */
const RETAKE_MS = 200;
/** Further waiters wait here, and leave the session's requests to other calls. */
const MAX_WAITING_ON_SERVER = 128;

/** A waiter for another program of this mount looks again this often. */
const LOCAL_SLICE_MS = 10;

interface Holder {
  /** The file through which the last lock was taken. */
  file: OpenFile;
  allFiles: Set<OpenFile>;
  pid: number;
  ranges: RangeLock[];
}

const UNLOCK_ALL: RangeLock = { type: 'unlock', start: 0n, end: LOCK_TO_END };

export class Locks implements LockOperations {
  private readonly holders = new Map<Node, Map<bigint, Holder>>();
  private readonly flocked = new Map<OpenFile, LockType>();
  private readonly waitingOnServer = new Limiter(MAX_WAITING_ON_SERVER);

  constructor(
    private readonly context: Context,
    private readonly handles: HandleTable<OpenFile>,
  ) {}

  async setRange(
    caller: Caller,
    handle: number,
    owner: bigint,
    { pid, ...lock }: Lock,
    waits: boolean,
  ): Promise<void> {
    const file = this.handles.get(handle);
    if (lock.type === 'unlock') await this.unlockRange(file, owner, lock);
    else await this.lockRange(file, owner, pid, lock, waits ? caller : undefined);
    // The caller was killed while it waited, and has closed its files already.
    if (caller.abandoned === 'killed') await this.onClose(file.node, owner);
  }

  async testRange(handle: number, owner: bigint, { type, start, end }: Lock): Promise<Lock> {
    const file = this.handles.get(handle);
    return this.context.remote.callOnFile(
      file,
      'testLock',
      (onServer) => ({ handle: onServer, owner, type, start, end }),
      ({ owner: holder, ...conflict }) => {
        const local = this.localConflict(file.node, owner, { type, start, end });
        if (local) return local;
        const pid = holder === undefined ? 0 : this.holders.get(file.node)?.get(holder)?.pid;
        return { ...conflict, pid: pid ?? 0 };
      },
    );
  }

  async setWholeFile(caller: Caller, handle: number, type: LockType, waits: boolean): Promise<void> {
    const file = this.handles.get(handle);
    if (this.mustPause(file.node)) await this.context.remote.ahead.untilResumed();
    file.hasLocked = true;
    if (this.flocked.has(file)) await writeOutMappings(this.context, file.node);
    const unlock = (): Promise<unknown> =>
      this.context.changes.gateway.afterBacklog(file.node, () =>
        this.context.remote.callOnFile(
          file,
          'flock',
          (handle) => ({ handle, type: 'unlock' as const, waitMs: 0 }),
          () => undefined,
          { bookkeeping: true },
        ),
      );
    if (type === 'unlock') {
      if (this.flocked.has(file) || file.failure)
        await unlock()
          .finally(() => this.drain(file.node))
          .finally(() => this.flocked.delete(file));
      return;
    }
    const granted = (reply: Reply<'flock'>): void => {
      if (this.isFlockedHere(file, type)) {
        this.flocked.delete(file);
        throw new FsError('EAGAIN');
      }
      if (!file.released) this.flocked.set(file, type);
      this.refresh(file.node, reply);
    };
    try {
      await this.acquire(file.node, waits ? caller : undefined, (waitMs) =>
        this.context.remote.callOnFile(file, 'flock', (handle) => ({ handle, type, waitMs }), granted),
      );
    } catch (error) {
      // As on a local disk, a conversion that fails has given up the old lock.
      this.flocked.delete(file);
      if (error instanceof Unreachable) unlock().catch(() => undefined);
      throw error;
    }
  }

  /** Closing any descriptor of a file ends the closing process's locks on it. */
  onClose(node: Node, owner: bigint): Promise<void> | undefined {
    const holder = this.holders.get(node)?.get(owner);
    if (!holder) return undefined;
    if (!this.context.remote.standIn?.covers(node)) this.context.remote.link.onWork();
    return this.unlockRange(holder.file, owner, UNLOCK_ALL);
  }

  /** The server ends the locks of a handle as it closes it. */
  onRelease(file: OpenFile): void {
    if (!file.hasLocked) return;
    this.flocked.delete(file);
    for (const [owner, holder] of this.holders.get(file.node) ?? []) {
      if (holder.file === file) this.forget(file.node, owner);
    }
  }

  /** Fails every descriptor that holds a lock. Retaking the locks would hide that others may have held them. */
  loseAll(): void {
    const nodes = [...this.holders.keys(), ...[...this.flocked.keys()].map(({ node }) => node)];
    this.lose(nodes.filter((node) => !this.context.remote.isHeld(node)));
  }

  loseOn(node: Node): void {
    this.lose([node]);
  }

  /** Takes on the server the locks that were held while the pins answered for the file. */
  async retake(node: Node, isAsKnown: (attr: Attr) => boolean): Promise<void> {
    const { remote } = this.context;
    const check = ({ attr }: Reply<'lock'>): boolean => isAsKnown(attr);
    const options = { bookkeeping: true };
    const taken = [
      ...[...(this.holders.get(node) ?? [])].flatMap(([owner, { file, ranges }]) =>
        ranges.map((range) =>
          remote.callOnFile(
            file,
            'lock',
            (handle) => ({ handle, owner, ...range, waitMs: RETAKE_MS }),
            check,
            options,
          ),
        ),
      ),
      ...remote.files.of(node).flatMap((file) => {
        const type = this.flocked.get(file);
        return type
          ? remote.callOnFile(
              file,
              'flock',
              (handle) => ({ handle, type, waitMs: RETAKE_MS }),
              check,
              options,
            )
          : [];
      }),
    ];
    const results = await Promise.all(taken.map((each) => each.catch(() => remote.isHeld(node))));
    if (results.includes(false)) this.lose([node]);
  }

  /** The server names the handles that it knows to have held a lock. */
  loseThrough(handles: number[]): void {
    const { remote } = this.context;
    const lost = remote.files.all.filter(
      ({ handle, node }) => handles.includes(handle) && !remote.isHeld(node),
    );
    this.lose(
      lost.map(({ node }) => node),
      lost,
    );
  }

  private lose(nodes: Node[], known: OpenFile[] = []): void {
    const holding = new Set(known);
    for (const node of nodes) {
      for (const { allFiles } of this.holders.get(node)?.values() ?? [])
        allFiles.forEach((file) => holding.add(file));
      for (const file of this.context.remote.files.of(node)) if (this.flocked.delete(file)) holding.add(file);
      this.holders.delete(node);
    }
    for (const file of holding) {
      this.context.remote.files.disable(file, new FsError('EIO'));
      file.lostWrite ??= file.failure;
    }
  }

  private mustPause(node: Node): boolean {
    const { standIn } = this.context.remote;
    return standIn !== undefined && standIn.isPaused && standIn.covers(node);
  }

  private localConflict(node: Node, owner: bigint, lock: RangeLock): Lock | undefined {
    if (!this.context.remote.isHeld(node)) return undefined;
    for (const [other, { ranges, pid }] of this.holders.get(node) ?? []) {
      const range = other === owner ? undefined : ranges.find((each) => conflicts(each, lock));
      if (range) return { ...range, pid };
    }
    return undefined;
  }

  private isFlockedHere(file: OpenFile, type: LockType): boolean {
    const { remote } = this.context;
    const isInTheWay = (other: OpenFile): boolean =>
      other !== file && this.flocked.has(other) && (type === 'write' || this.flocked.get(other) === 'write');
    return remote.isHeld(file.node) && remote.files.of(file.node).some(isInTheWay);
  }

  private async acquire(
    node: Node,
    waiter: Caller | undefined,
    attempt: (waitMs: number) => Promise<void>,
  ): Promise<void> {
    const backlog = this.context.changes.gateway.catchUp(node);
    if (backlog) await backlog;
    for (;;) {
      if (this.mustPause(node)) await this.context.remote.ahead.untilResumed();
      const isLocal = this.context.remote.isHeld(node);
      const onServer = waiter !== undefined && !isLocal && !this.waitingOnServer.isFull;
      try {
        await (onServer ? this.waitingOnServer.run(() => attempt(WAIT_SLICE_MS)) : attempt(0));
        return await this.context.drops.whenDropped('all');
      } catch (error) {
        if (!waiter || !(error instanceof FsError) || error.code !== 'EAGAIN') throw error;
      }
      if (!onServer) await sleep(this.context.clock, isLocal ? LOCAL_SLICE_MS : WAIT_SLICE_MS);
      if (waiter.interrupted) throw new FsError('EINTR');
    }
  }

  /** Invalidates the file after a lock is granted, since the last holder may have written it. */
  private refresh(node: Node, { attr }: Reply<'lock'>): void {
    const { cache } = this.context;
    if (this.context.remote.isHeld(node)) return;
    cache.recordAttributes(node, attr, 'tell-kernel');
    cache.blocks.doubt(node, 'tell-kernel');
  }

  private async lockRange(
    file: OpenFile,
    owner: bigint,
    pid: number,
    lock: RangeLock,
    waiter?: Caller,
  ): Promise<void> {
    const { node } = file;
    file.hasLocked = true;
    if (this.holders.get(node)?.has(owner)) await writeOutMappings(this.context, node);
    const granted = (reply: Reply<'lock'>): void => {
      if (this.localConflict(node, owner, lock)) throw new FsError('EAGAIN');
      if (file.released) return;
      const holders = this.holders.get(node) ?? new Map<bigint, Holder>();
      const allFiles = (holders.get(owner)?.allFiles ?? new Set<OpenFile>()).add(file);
      const ranges = withLock(holders.get(owner)?.ranges ?? [], lock);
      this.holders.set(node, holders.set(owner, { file, allFiles, pid, ranges }));
      this.refresh(node, reply);
    };
    try {
      await this.acquire(node, waiter, (waitMs) =>
        this.context.remote.callOnFile(
          file,
          'lock',
          (handle) => ({ handle, owner, ...lock, waitMs }),
          granted,
        ),
      );
    } catch (error) {
      // The server may have granted the lock although the call timed out.
      const mayLinger = error instanceof Unreachable && !this.holders.get(node)?.has(owner);
      if (mayLinger) this.sendUnlock(file, owner, UNLOCK_ALL).catch(() => undefined);
      throw error;
    }
  }

  private async unlockRange(file: OpenFile, owner: bigint, lock: RangeLock): Promise<void> {
    const { node } = file;
    if (this.holders.get(node)?.has(owner)) await writeOutMappings(this.context, node);
    if (this.mustPause(node)) await this.context.remote.ahead.untilResumed();
    if (file.failure) throw file.failure;
    const holder = this.holders.get(node)?.get(owner);
    if (!holder) return;
    holder.ranges = withLock(holder.ranges, lock);
    try {
      await this.sendUnlock(holder.file, owner, holder.ranges.length === 0 ? UNLOCK_ALL : lock);
    } finally {
      // Forget the holder only now: if the session is lost earlier, its writes must not be retried without the lock.
      await this.drain(node);
      if (this.holders.get(node)?.get(owner)?.ranges.length === 0) this.forget(node, owner);
    }
    await this.context.changes.data.flush(file);
  }

  /** Offline, an unlock fails while the writes before it are still queued, so wait for those. */
  private async drain(node: Node): Promise<void> {
    if (this.context.cache.trust.isOfflineFor(node)) await this.context.changes.data.drain(node);
  }

  private sendUnlock(file: OpenFile, owner: bigint, lock: RangeLock): Promise<void> {
    const { changes, remote } = this.context;
    return changes.gateway.afterBacklog(file.node, () =>
      remote.callOnFile(
        file,
        'lock',
        (handle) => ({ handle, owner, ...lock, waitMs: 0 }),
        () => undefined,
        { bookkeeping: true },
      ),
    );
  }

  private forget(node: Node, owner: bigint): void {
    const holders = this.holders.get(node);
    holders?.delete(owner);
    if (holders?.size === 0) this.holders.delete(node);
  }
}
