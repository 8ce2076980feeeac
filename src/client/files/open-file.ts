// One open file description. A small cached file is opened without the server: its handle is made
// only when something needs it, or when the file stays open long enough to be at risk of removal.
import { FsError } from '../../protocol/errors';
import type { OperationName, Request } from '../../protocol/operations';
import { ACCESS_FLAGS, OpenFlag } from '../../protocol/structs';
import type { Node } from '../cache/node';
import { type Remote, isStale } from '../remote';
import type { Apply, CallOptions } from '../session/session';

export class OpenFile {
  /** The server's handle, or 0 while there is none. */
  handle = 0;
  /** The content at the time of a server-less open. It outlasts the cache, and the file's name. */
  snapshot: { data: Buffer; epoch: number } | undefined;
  /** Set once the descriptor is of no more use: its file or its lock was lost with a session. */
  failure: FsError | undefined;
  /** An acknowledged write failed. Every later fsync and close says so. */
  lostWrite: FsError | undefined;
  /** This open made the file, to write it. */
  isNew = false;
  /** Someone may be waiting for its close. */
  hasLocked = false;
  /** The server has to open it again for the next write, which may fail. */
  paused = false;
  released = false;
  /** The thread that opened it. */
  opener = 0;
  /** Its reads and writes do not go through the kernel's pages. */
  bypassesPages = false;
  private opening: Promise<void> | undefined;

  constructor(
    readonly node: Node,
    readonly flags: number,
    private readonly remote: Remote,
  ) {}

  get writable(): boolean {
    return (this.flags & OpenFlag.write) !== 0;
  }

  /** Only such a descriptor can store through a mapping. */
  get canStore(): boolean {
    return (this.flags & ACCESS_FLAGS) === ACCESS_FLAGS;
  }

  /** Sends its request before it returns, so that it precedes whatever the caller sends next. */
  async ensureHandle(): Promise<void> {
    if (this.failure) throw this.failure;
    if (this.handle !== 0) return;
    this.opening ??= this.openOnServer().finally(() => (this.opening = undefined));
    await this.opening;
  }

  async call<N extends OperationName, T>(
    name: N,
    build: (handle: number) => Request<N>,
    apply: Apply<N, T>,
    options?: CallOptions,
  ): Promise<T> {
    if (this.handle === 0 || this.failure) await this.ensureHandle();
    try {
      return await this.remote.session.call(name, build(this.handle), apply, options);
    } catch (error) {
      throw isStale(error) ? (this.failure ?? new FsError('ESTALE')) : error;
    }
  }

  private async openOnServer(): Promise<void> {
    const handle = this.remote.newHandle();
    try {
      await this.remote.call(
        'open',
        (targetOf) => ({ target: targetOf(this.node), handle, flags: this.flags, readLength: 0 }),
        () => void (this.released || (this.handle = handle)),
        // The program has been told that it is open, and may remove the file next.
        { independent: false },
      );
    } finally {
      if (this.handle === 0) this.remote.closeHandle(handle);
    }
  }
}
