// What one request may touch. Descriptors taken through it are given back when the request ends.
import { O_PATH, openAt } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { FsError } from '../../protocol/errors';
import type { OperationName, Reply, Request } from '../../protocol/operations';
import { type Attr, type Target, isDirectory } from '../../protocol/structs';
import { isSameFile } from '../export/attributes';
import type { Export } from '../export/export';
import { checkedName, childPath } from '../export/root';
import type { Subscriber } from '../export/watches';
import type { Handle, Handles } from './handles';
import type { HeldFiles } from './held-files';
import type { LockOwners } from './lock-owners';

export interface SessionState extends Subscriber {
  readonly exported: Export;
  readonly handles: Handles;
  readonly heldFiles: HeldFiles;
  readonly lockOwners: LockOwners;
}

/**
 * A handler that returns at once is ordered with every change notice, which is what keeps caches
 * free of races. One that returns a promise must take any attributes after its last wait.
 */
export type Handlers<Names extends OperationName = OperationName> = {
  [N in Names]: (scope: Scope, request: Request<N>) => Reply<N> | Promise<Reply<N>>;
};

export interface WatchedDirectory {
  fd: number;
  path: string;
  ttl: number;
}

export class Scope {
  readonly exported: Export;
  private readonly cleanups: (() => void)[] = [];

  constructor(readonly session: SessionState) {
    this.exported = session.exported;
  }

  /** Closes the descriptor when the request ends. */
  own(fd: number): number {
    this.cleanups.push(() => this.exported.root.release(fd));
    return fd;
  }

  handle(number: number): Handle {
    const handle = this.session.handles.get(number);
    handle.retain();
    this.cleanups.push(() => handle.release());
    return handle;
  }

  /** A descriptor for exactly the file that the client means, else ESTALE. */
  resolve(target: Target): number {
    if (target.handle !== 0) return this.handle(target.handle).fd;
    const fd = this.atPath(target) ?? this.session.heldFiles.find(target);
    if (fd === undefined) throw new FsError('ESTALE');
    return fd;
  }

  /** Undefined if the path no longer leads to the target's inode. */
  atPath(target: Target): number | undefined {
    try {
      const fd = this.own(this.exported.root.open(target.path));
      const found = this.exported.attributes.identify(fd);
      return target.ino === 0n || isSameFile(found, target) ? fd : undefined;
    } catch (error) {
      if (target.ino !== 0n && hasCode(error, 'ENOENT', 'ENOTDIR', 'ELOOP')) return undefined;
      throw error;
    }
  }

  /** The watch comes first, so that no change can fall between it and what the request then sees. */
  directory(target: Target): WatchedDirectory {
    const fd = this.resolve(target);
    if (target.ino === 0n && !isDirectory(this.exported.attributes.identify(fd).mode))
      throw new FsError('ENOTDIR');
    return { fd, path: target.path, ttl: this.exported.watches.watch(fd, target.path, [this.session]) };
  }

  child(dir: WatchedDirectory, name: string): number {
    return this.own(openAt(dir.fd, checkedName(name), O_PATH));
  }

  describe(fd: number, ttl = 0): Attr {
    return this.exported.attributes.describe(fd, '', ttl);
  }

  /** The attributes of `name` in `dir`, with a `ttl`; from `fd` if the file is open already. */
  observe(dir: WatchedDirectory, name: string, fd?: number): Attr {
    const path = childPath(dir.path, name);
    const { watches } = this.exported;
    return watches.observe(fd ?? dir.fd, fd === undefined ? name : '', path, dir.ttl, [this.session]);
  }

  end(): void {
    for (const cleanup of this.cleanups) cleanup();
  }
}
