// Locks live in the server's kernel. This side remembers who holds any, to release them at close
// and to fail their descriptors if the session is lost.
import { setTimeout as sleep } from 'node:timers/promises';
import { FsError } from '../../protocol/errors';
import type { LockType, Reply } from '../../protocol/operations';
import { LOCK_TO_END } from '../../protocol/structs';
import type { Node } from '../cache/node';
import type { Tree } from '../cache/tree';
import { Unreachable } from '../session/session';
import type { Files } from './files';
import type { OpenFile } from './open-file';
import type { Writer } from './writer';

/** A waiter comes back this often to see whether its program was interrupted. */
const WAIT_SLICE_MS = 100;
/** Further waiters wait here, and leave the session's requests to other calls. */
const MAX_WAITING_ON_SERVER = 128;

interface Range {
  start: bigint;
  /** The last byte. */
  end: bigint;
}

export interface RangeLock extends Range {
  type: LockType;
}

export interface Waiter {
  readonly interrupted: boolean;
}

interface Holder {
  /** Through which the last lock was taken. */
  file: OpenFile;
  allFiles: Set<OpenFile>;
  pid: number;
  ranges: Range[];
}

const UNLOCK_ALL: RangeLock = { type: 'unlock', start: 0n, end: LOCK_TO_END };

const without = (ranges: Range[], cut: Range): Range[] =>
  ranges.flatMap(({ start, end }) => [
    ...(start < cut.start ? [{ start, end: end < cut.start ? end : cut.start - 1n }] : []),
    ...(end > cut.end ? [{ start: start > cut.end ? start : cut.end + 1n, end }] : []),
  ]);

export class Locks {
  private readonly holders = new Map<Node, Map<bigint, Holder>>();
  private readonly flocked = new Set<OpenFile>();
  private waitingOnServer = 0;

  constructor(
    private readonly tree: Tree,
    private readonly files: Files,
    private readonly writer: Writer,
  ) {}

  /** Without a `waiter`, a conflict is EAGAIN. */
  async setRange(
    file: OpenFile,
    owner: bigint,
    pid: number,
    lock: RangeLock,
    waiter?: Waiter,
  ): Promise<void> {
    if (lock.type === 'unlock') return this.unlockRange(file, owner, lock);
    const { node } = file;
    file.hasLocked = true;
    if (this.holders.get(node)?.has(owner)) await this.files.writeOutMappings(node);
    const granted = (reply: Reply<'lock'>): void => {
      if (file.released) return;
      const holders = this.holders.get(node) ?? new Map<bigint, Holder>();
      const allFiles = (holders.get(owner)?.allFiles ?? new Set<OpenFile>()).add(file);
      const ranges = [...without(holders.get(owner)?.ranges ?? [], lock), lock];
      this.holders.set(node, holders.set(owner, { file, allFiles, pid, ranges }));
      this.refresh(node, reply);
    };
    try {
      await this.acquire(waiter, (waitMs) =>
        file.call('lock', (handle) => ({ handle, owner, ...lock, waitMs }), granted),
      );
    } catch (error) {
      // The server may have granted it all the same.
      const mayLinger = error instanceof Unreachable && !this.holders.get(node)?.has(owner);
      if (mayLinger) this.sendUnlock(file, owner, UNLOCK_ALL).catch(() => undefined);
      throw error;
    }
  }

  /** `pid` is 0 for a holder on another machine or mount. */
  testRange(file: OpenFile, owner: bigint, lock: RangeLock): Promise<RangeLock & { pid: number }> {
    return file.call(
      'testLock',
      (handle) => ({ handle, owner, ...lock }),
      ({ owner: holder, ...conflict }) => {
        const pid = holder === undefined ? 0 : this.holders.get(file.node)?.get(holder)?.pid;
        return { ...conflict, pid: pid ?? 0 };
      },
    );
  }

  async setWholeFile(file: OpenFile, type: LockType, waiter?: Waiter): Promise<void> {
    file.hasLocked = true;
    if (this.flocked.has(file)) await this.files.writeOutMappings(file.node);
    const unlock = (): Promise<unknown> =>
      file.call(
        'flock',
        (handle) => ({ handle, type: 'unlock' as const, waitMs: 0 }),
        () => undefined,
        { bookkeeping: true },
      );
    if (type === 'unlock') {
      if (this.flocked.has(file) || file.failure) await unlock().finally(() => this.flocked.delete(file));
      return;
    }
    const granted = (reply: Reply<'flock'>): void => {
      if (!file.released) this.flocked.add(file);
      this.refresh(file.node, reply);
    };
    try {
      await this.acquire(waiter, (waitMs) =>
        file.call('flock', (handle) => ({ handle, type, waitMs }), granted),
      );
    } catch (error) {
      // As on a local disk, a conversion that fails has given up the old lock.
      this.flocked.delete(file);
      if (error instanceof Unreachable) unlock().catch(() => undefined);
      throw error;
    }
  }

  /** Closing any descriptor of a file ends the closing process's locks on it. */
  async onClose(node: Node, owner: bigint): Promise<void> {
    const holder = this.holders.get(node)?.get(owner);
    if (holder) await this.unlockRange(holder.file, owner, UNLOCK_ALL);
  }

  /** The server ends the locks of a handle as it closes it. */
  onRelease(file: OpenFile): void {
    this.flocked.delete(file);
    for (const [owner, holder] of this.holders.get(file.node) ?? []) {
      if (holder.file === file) this.forget(file.node, owner);
    }
  }

  /** Taking them again would hide that someone else may have held them meanwhile. */
  loseAll(): void {
    this.lose([...this.holders.keys(), ...[...this.flocked].map(({ node }) => node)]);
  }

  /** The server names the handles that it knows to have held a lock. */
  loseThrough(handles: number[]): void {
    const lost = this.files.all.filter(({ handle }) => handles.includes(handle));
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
      for (const file of this.files.of(node)) if (this.flocked.delete(file)) holding.add(file);
      this.holders.delete(node);
    }
    for (const file of holding) {
      this.files.disable(file, new FsError('EIO'));
      file.lostWrite ??= file.failure;
    }
  }

  private async acquire(
    waiter: Waiter | undefined,
    attempt: (waitMs: number) => Promise<void>,
  ): Promise<void> {
    for (;;) {
      const onServer = waiter !== undefined && this.waitingOnServer < MAX_WAITING_ON_SERVER;
      if (onServer) this.waitingOnServer++;
      try {
        await attempt(onServer ? WAIT_SLICE_MS : 0);
        return await this.tree.kernel.settled('all');
      } catch (error) {
        if (!waiter || !(error instanceof FsError) || error.code !== 'EAGAIN') throw error;
      } finally {
        if (onServer) this.waitingOnServer--;
      }
      if (!onServer) await sleep(WAIT_SLICE_MS);
      if (waiter.interrupted) throw new FsError('EINTR');
    }
  }

  private refresh(node: Node, { attr }: Reply<'lock'>): void {
    this.tree.refresh(node, attr, 0, 'server');
    this.tree.inodes.dropData(node, 'server');
  }

  private async unlockRange(file: OpenFile, owner: bigint, lock: RangeLock): Promise<void> {
    const { node } = file;
    if (this.holders.get(node)?.has(owner)) await this.files.writeOutMappings(node);
    if (file.failure) throw file.failure;
    const holder = this.holders.get(node)?.get(owner);
    if (!holder) return;
    holder.ranges = without(holder.ranges, lock);
    try {
      await this.sendUnlock(holder.file, owner, holder.ranges.length === 0 ? UNLOCK_ALL : lock);
    } finally {
      // Not before: if the session is lost meanwhile, writes made under the lock must not be repeated without it.
      if (this.holders.get(node)?.get(owner)?.ranges.length === 0) this.forget(node, owner);
    }
    await this.writer.flush(file);
  }

  private sendUnlock(file: OpenFile, owner: bigint, lock: RangeLock): Promise<void> {
    return file.call(
      'lock',
      (handle) => ({ handle, owner, ...lock, waitMs: 0 }),
      () => undefined,
      { bookkeeping: true },
    );
  }

  private forget(node: Node, owner: bigint): void {
    const holders = this.holders.get(node);
    holders?.delete(owner);
    if (holders?.size === 0) this.holders.delete(node);
  }
}
