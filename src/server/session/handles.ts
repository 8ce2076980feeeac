// A session's open files and listings. The client picks the numbers, so it can restore them after a restart.
import { type DirectoryEntry, startWriteBack } from '../../platform/files';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { ACCESS_FLAGS, OpenFlag } from '../../protocol/structs';
import type { Kept, LentHandle } from '../disk/scope';
import { Descriptor } from '../export/descriptor';
import type { Machine } from '../export/machine';

const WRITE_BACK_BYTES = 8 * 1024 * 1024;

export class Handle extends Descriptor {
  closed = false;
  written = false;
  /** A lock taken through this handle has been lost, so its requests fail with EIO. */
  lost = false;
  /** What the descriptor is open for now, which may be less than `flags` allow. */
  access: number;
  /** Set while the descriptor is being reopened with another access. */
  reopening: Promise<unknown> | undefined;
  /** Changes in flight, which need the descriptor to stay writable. */
  readonly changing = new Set<Promise<unknown>>();
  /** Set for a listing: the entries read but not yet sent. */
  unsent: DirectoryEntry[] | undefined;
  readonly appendOnly: boolean;
  /** The range of sequential writes whose write-back has not been started. */
  private run = { start: 0, end: 0 };
  private isWritingBack = false;

  constructor(
    readonly number: number,
    kept: Kept,
    readonly flags: number,
    machine: Machine,
  ) {
    super(kept, machine);
    this.access = this.rights;
    this.appendOnly = kept.appendOnly === true;
  }

  /** As with open(2), asking for neither is asking to read. */
  get rights(): number {
    return this.flags & ACCESS_FLAGS || OpenFlag.read;
  }

  lend(): LentHandle {
    const { fd, ino, generation, appendOnly, access } = this;
    return { fd, ino, generation, appendOnly, access };
  }

  /** Keeps the descriptor open and writable until the change has ended. */
  onWriting(change: Promise<unknown>): void {
    const onEnded = (): void => {
      this.changing.delete(change);
      void this.release();
    };
    this.written = true;
    this.retain();
    this.changing.add(change);
    change.then(onEnded, onEnded);
  }

  /** Starts write-back of a long file while the rest is still arriving, so that its fsync has little to do. */
  noteWrite(offset: number, length: number): void {
    const { start, end } = (this.run = {
      start: offset === this.run.end ? this.run.start : offset,
      end: offset + length,
    });
    if (end - start < WRITE_BACK_BYTES || this.isWritingBack) return;
    this.run.start = end;
    this.isWritingBack = true;
    const started = this.inBackground('write', () => startWriteBack(this.fd, start, end - start));
    this.onWriting(started.finally(() => (this.isWritingBack = false)));
  }
}

export class Handles {
  private readonly byNumber = new Map<number, Handle>();

  constructor(private readonly machine: Machine) {}

  get size(): number {
    return this.byNumber.size;
  }

  get all(): Handle[] {
    return [...this.byNumber.values()];
  }

  /** Call this before opening the file, so that a refusal changes nothing. */
  checkFree(number: number): void {
    if (number === 0 || this.byNumber.has(number)) throw new FsError('EINVAL');
    if (this.byNumber.size >= LIMITS.handles) throw new FsError('EMFILE');
  }

  add(number: number, kept: Kept, flags: number, isOpen = true): Handle {
    const handle = new Handle(number, kept, flags, this.machine);
    if (!isOpen) handle.access = 0;
    this.byNumber.set(number, handle);
    return handle;
  }

  find(number: number): Handle | undefined {
    return this.byNumber.get(number);
  }

  /** The handle's locks must have been released. */
  close(handle: Handle): Promise<unknown> | undefined {
    handle.closed = true;
    this.byNumber.delete(handle.number);
    return handle.release();
  }
}
