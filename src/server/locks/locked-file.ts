// One session's locks on one file. The session's own owners are kept apart here, and the kernel
// holds the sum of their locks on one description, against other sessions and local programs.
import { isDeepStrictEqual } from 'node:util';
import type { RangeLock } from '../../platform/locks';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { ACCESS_FLAGS, LOCK_TO_END, OpenFlag } from '../../protocol/structs';
import type { KernelLocks } from '../disk/descriptor-tasks';
import type { SessionFiles } from '../disk/scope';
import type { TaskInput, TaskName, TaskOutput } from '../jobs/tasks';
import { Descriptor } from '../export/descriptor';
import type { Export } from '../export/export';
import { type Success, successOf } from '../export/jobs';
import type { Guard } from '../session/guard';
import type { Handle } from '../session/handles';
import { conflicts, uncovered, withLock } from '../../protocol/lock-ranges';

export const UNLOCK_ALL: RangeLock = { type: 'unlock', start: 0n, end: LOCK_TO_END };

interface Owner {
  ranges: RangeLock[];
  /** The handles through which the owner has locked, the latest last. Closing the latest ends its locks. */
  handles: Handle[];
}

interface Description {
  file: Descriptor;
  access: number;
}

const accessFor = ({ type }: RangeLock): number => (type === 'read' ? OpenFlag.read : OpenFlag.write);

export class LockedFile {
  private readonly owners = new Map<bigint, Owner>();
  private readonly flocks = new Map<Handle, 'read' | 'write'>();
  /** The same as `forFlock`, unless that one lacked the access for a range. */
  private forRanges: Description | undefined;
  private forFlock: Description | undefined;

  constructor(
    private readonly exported: Export,
    private readonly guard: Guard,
    private readonly asker: object,
    private readonly disk: number,
  ) {}

  get isEmpty(): boolean {
    return this.owners.size === 0 && this.flocks.size === 0;
  }

  /** The handles through which the present locks were taken. */
  get holders(): Handle[] {
    return [
      ...new Set([...this.flocks.keys(), ...[...this.owners.values()].flatMap(({ handles }) => handles)]),
    ];
  }

  /** The description that holds all its locks, if one does. */
  get soleDescription(): Descriptor | undefined {
    const [first, second] = this.descriptions;
    return second ? undefined : first?.file;
  }

  /** Throws EAGAIN if another owner is in the way. */
  async setRange(handle: Handle, owner: bigint, lock: RangeLock): Promise<void> {
    const { ranges = [], handles = [] } = this.owners.get(owner) ?? {};
    const others = this.rangesExcept(owner);
    const left = withLock(ranges, lock);
    if (others.length + left.length > LIMITS.handles) throw new FsError('ENOLCK');
    if (lock.type === 'unlock') {
      // Unlock in the kernel only the parts that no other owner of this session holds.
      const freed = ranges.length === 0 ? [] : uncovered(lock, others);
      if (this.forRanges && freed.length > 0)
        await this.setInKernel({ fd: this.forRanges.file.fd, ranges: freed });
    } else {
      if (accessFor(lock) & ~handle.rights) throw new FsError('EBADF');
      if (others.some((other) => conflicts(other, lock))) throw new FsError('EAGAIN');
      const { file } = await this.descriptionFor(handle, lock);
      await this.setInKernel({ fd: file.fd, ranges: [lock] });
    }
    const through =
      lock.type === 'unlock'
        ? handles
        : [...handles.filter((each) => each !== handle && !each.closed), handle];
    if (left.length > 0) this.owners.set(owner, { ranges: left, handles: through });
    else this.owners.delete(owner);
  }

  /** The lock in the way, with its owner if that is one of this session's. */
  async test(
    handle: Handle,
    owner: bigint,
    lock: RangeLock,
  ): Promise<RangeLock & { owner: bigint | undefined }> {
    for (const [other, { ranges }] of this.owners) {
      const conflict = other === owner ? undefined : ranges.find((range) => conflicts(range, lock));
      if (conflict) return { ...conflict, owner: other };
    }
    const { fd } = this.forRanges?.file ?? handle;
    return { ...(await this.run('findConflict', { fd, lock })).value, owner: undefined };
  }

  /** As with flock(2), a conversion that fails has given up the old lock. */
  async setWholeFile(handle: Handle, type: RangeLock['type']): Promise<void> {
    if ((this.flocks.get(handle) ?? 'unlock') === type) return;
    this.flocks.delete(handle);
    const [heldByOthers] = this.flocks.values();
    if (heldByOthers && type === 'unlock') return;
    if (heldByOthers && (heldByOthers === 'write' || type === 'write')) throw new FsError('EAGAIN');
    if (!heldByOthers) {
      this.forFlock ??=
        this.share(this.forRanges) ?? (await this.openDescription(handle, [handle.access || handle.rights]));
      await this.setInKernel({ fd: this.forFlock.file.fd, ranges: [], wholeFile: type });
    }
    if (type !== 'unlock') this.flocks.set(handle, type);
  }

  async onClosing(handle: Handle): Promise<void> {
    await this.setWholeFile(handle, 'unlock');
    for (const [owner, { handles }] of [...this.owners]) {
      if (handles.at(-1) === handle) await this.setRange(handle, owner, UNLOCK_ALL);
    }
  }

  /** Frees the locks in the kernel, and goes on remembering them. */
  async letGo(): Promise<void> {
    for (const { file } of this.descriptions) {
      await this.setInKernel({ fd: file.fd, ranges: [UNLOCK_ALL], wholeFile: 'unlock' });
    }
  }

  /** After `letGo`, if it has a `soleDescription`. Throws EAGAIN if somebody else has one of them. */
  async takeAgain({ fd }: Descriptor): Promise<void> {
    const [wholeFile] = this.flocks.values();
    await this.setInKernel({ fd, ranges: this.rangesExcept(undefined), wholeFile });
  }

  /** Lets go for the length of `pause`. False if somebody else has changed the file, and throws if one has a lock. */
  async isRegainedAfter(pause: () => Promise<unknown>): Promise<boolean> {
    const description = this.soleDescription;
    if (!description) return false;
    const version = async (): Promise<unknown> => {
      const { size, mtime, ctime } = (await this.run('describeAnew', description.fd)).value;
      return [size, mtime, ctime];
    };
    const before = await version();
    await this.letGo();
    await pause();
    await this.takeAgain(description);
    return isDeepStrictEqual(await version(), before);
  }

  /** Unlock in the kernel first: a handle may share the description, and would keep its locks alive. */
  close(): void {
    for (const description of [this.forRanges, this.forFlock]) void description?.file.release();
    this.forRanges = this.forFlock = undefined;
    this.owners.clear();
    this.flocks.clear();
  }

  async run<T extends TaskName>(
    task: T,
    input: TaskInput<T>,
    files?: SessionFiles,
  ): Promise<Success<TaskOutput<T>>> {
    const requester = { asker: this.asker, disk: this.disk, kind: 'query' } as const;
    return successOf(await this.exported.run(task, input, requester, files));
  }

  private get descriptions(): Description[] {
    return [...new Set([this.forRanges, this.forFlock])].filter((description) => description !== undefined);
  }

  private rangesExcept(owner: bigint | undefined): RangeLock[] {
    return [...this.owners].flatMap(([other, { ranges }]) => (other === owner ? [] : ranges));
  }

  private setInKernel(locks: KernelLocks): Promise<unknown> {
    return this.run('setLocks', locks);
  }

  private share(description: Description | undefined): Description | undefined {
    description?.file.retain();
    return description;
  }

  private async openDescription(handle: Handle, wanted: number[]): Promise<Description> {
    const extra = (handle.flags & OpenFlag.append) | (this.guard.mayWrite ? OpenFlag.reopen : 0);
    const input = { fd: handle.fd, access: handle.access, wanted: wanted.map((access) => access | extra) };
    const { value: access, findings } = await this.run('openForLocks', input);
    const [kept] = findings.kept;
    if (!kept) throw new FsError('ENOLCK');
    return { file: new Descriptor(kept, this.exported.machine), access };
  }

  /** A read lock needs a description that can read, and a write lock one that can write. */
  private async descriptionFor(handle: Handle, lock: RangeLock): Promise<Description> {
    const serves = (description?: Description): boolean =>
      ((description?.access ?? 0) & accessFor(lock)) !== 0;
    const old = this.forRanges;
    if (old && serves(old)) return old;
    const held = this.rangesExcept(undefined);
    // A write lock cannot be on two descriptions at once, so it cannot move.
    if (held.some(({ type }) => type === 'write')) throw new FsError('ENOLCK');
    // Ask for read access too if the mode allows, since the next lock may be a read lock.
    const wanted = handle.rights & OpenFlag.write ? [ACCESS_FLAGS, accessFor(lock)] : [OpenFlag.read];
    const shared = this.forFlock?.access === wanted[0] ? this.share(this.forFlock) : undefined;
    const description = shared ?? (await this.openDescription(handle, wanted));
    try {
      if (held.length > 0) await this.setInKernel({ fd: description.file.fd, ranges: held });
      if (old) await this.setInKernel({ fd: old.file.fd, ranges: [UNLOCK_ALL] });
    } catch (error) {
      void description.file.release();
      throw error;
    }
    void old?.file.release();
    return (this.forRanges = description);
  }
}
