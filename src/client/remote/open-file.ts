// One open file description. A small cached file is opened without the server: its handle is made
// only when something needs it, or when the file stays open long enough to be at risk of removal.
import type { FsError } from '../../protocol/errors';
import { ACCESS_FLAGS, OpenFlag } from '../../protocol/structs';
import type { Node } from '../cache/cache';

export class OpenFile {
  /** The file's blocks, if it was opened without the server. They outlast the cache, and the file's name. */
  openedWith: Buffer[] | undefined;
  /** Set while its handle is being made. */
  opening: Promise<void> | undefined;
  /** Set once the descriptor is of no more use: its file or its lock was lost with a session. */
  failure: FsError | undefined;
  /** An acknowledged write failed. Every later fsync and close says so. */
  lostWrite: FsError | undefined;
  /** This open made the file, to write it. */
  isNew = false;
  /** A lock was requested through this file, so another program may be waiting for its close. */
  hasLocked = false;
  /** The server has to reopen the file for the next write, which may fail. */
  paused = false;
  released = false;
  /** The thread that opened it. */
  opener = 0;
  /**
   * Its writes go past the kernel's pages. Only the server knows where an append lands, and the pages would split it.
   * For a file that nobody reads they would cost a copy, and the kernel a request before each write.
   */
  readonly bypassesPages: boolean;

  constructor(
    readonly node: Node,
    readonly flags: number,
    /** The server's handle, or 0 while there is none. */
    public handle: number,
  ) {
    this.bypassesPages =
      (flags & OpenFlag.append) !== 0 || (this.writable && !this.readable && node.readerCount === 0);
  }

  get readable(): boolean {
    return (this.flags & OpenFlag.read) !== 0;
  }

  get writable(): boolean {
    return (this.flags & OpenFlag.write) !== 0;
  }

  get canWriteThroughMapping(): boolean {
    return (this.flags & ACCESS_FLAGS) === ACCESS_FLAGS;
  }
}
