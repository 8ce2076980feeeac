// A session's open files and listings. The client picks the numbers, so it can restore them after a restart.
import { close as closeInBackground } from 'node:fs';
import { type DirectoryEntry, close, startWriteBack } from '../../platform/files';
import { setWholeFileLock } from '../../platform/locks';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';

const WRITE_BACK_BYTES = 8 * 1024 * 1024;

export class Handle {
  closed = false;
  written = false;
  flocked = false;
  /** Set for a listing: the entries read but not yet sent. */
  unsent: DirectoryEntry[] | undefined;
  private users = 1;
  /** What was written in order and has not been started towards the disk. */
  private run = { start: 0, end: 0 };
  private writingBack = false;

  constructor(
    readonly fd: number,
    readonly flags: number,
  ) {}

  /** Keeps the descriptor's number from being reused while a thread still works on it. */
  retain(): void {
    this.users++;
  }

  release(): void {
    if (--this.users > 0) return;
    // Closing a written file may start its write-back, or free its blocks.
    if (this.written) closeInBackground(this.fd, () => undefined);
    else close(this.fd);
  }

  /** A long file goes to the disk while the rest is still arriving, so its fsync has little left to do. */
  noteWrite(offset: number, length: number): void {
    const { start, end } = (this.run = {
      start: offset === this.run.end ? this.run.start : offset,
      end: offset + length,
    });
    if (end - start < WRITE_BACK_BYTES || this.writingBack) return;
    this.run.start = end;
    this.writingBack = true;
    this.retain();
    void startWriteBack(this.fd, start, end - start).then(() => {
      this.writingBack = false;
      this.release();
    });
  }

  close(): void {
    this.closed = true;
    if (this.flocked) setWholeFileLock(this.fd, 'unlock');
    this.release();
  }
}

export class Handles {
  private readonly byNumber = new Map<number, Handle>();

  constructor(private readonly onClosing: (handle: Handle) => void) {}

  get all(): Handle[] {
    return [...this.byNumber.values()];
  }

  /** Call it before opening, so that a refusal changes nothing. */
  checkFree(number: number): void {
    if (number === 0 || this.byNumber.has(number)) throw new FsError('EINVAL');
    if (this.byNumber.size >= LIMITS.handles) throw new FsError('EMFILE');
  }

  add(number: number, fd: number, flags: number): Handle {
    const handle = new Handle(fd, flags);
    this.byNumber.set(number, handle);
    return handle;
  }

  get(number: number): Handle {
    const handle = this.byNumber.get(number);
    if (!handle) throw new FsError('EBADF');
    return handle;
  }

  close(number: number): void {
    const handle = this.byNumber.get(number);
    if (!handle) return;
    this.onClosing(handle);
    handle.close();
    this.byNumber.delete(number);
  }

  closeAll(): void {
    for (const number of this.byNumber.keys()) this.close(number);
  }
}
