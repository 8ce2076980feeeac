// What one job on a disk thread may touch. Descriptors taken through it are closed when the job ends.
import type { Clock } from '../../platform/clock';
import { type DirectoryEntry, O_PATH, close, openAt } from '../../platform/files';
import { ALL_CHANGES, addWatch } from '../../platform/inotify';
import { hasCode } from '../../platform/libc';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { OperationName, Reply, Request } from '../../protocol/operations';
import { type Attr, type Target, isDirectory } from '../../protocol/structs';
import { type Identity, hasSameIdentity, identityKey } from '../../protocol/identity';
import type { Seat } from '../cluster/seat';
import type { DiskSettings } from '../disk-messages';
import type { AttributeReader, IdentifiedFile } from './attributes';
import type { Claim, Ledger } from './ledger';
import { type Root, checkedName, childPath } from './root';

/**
 * The second half of a job: it reads what the client is told, and changes nothing. If other jobs
 * have passed this one, it runs again, so that no answer is older than one sent before it.
 */
export type Look<T> = () => T;

/** Descriptors of the session that a job may use. The main thread keeps them open meanwhile. */
export interface SessionFiles {
  handles: Map<number, { fd: number; writable: boolean }>;
  /** Files kept since a lookup, by `identityKey`. */
  held?: Map<string, number>;
  /** The entries that a listing has read and not yet sent. */
  unsent?: DirectoryEntry[];
  /** The job holds this ledger while it runs. */
  claim?: Claim;
  /** For a delivery, which holds the ledger only if it finds no receipts. */
  sessionClaim?: Claim;
}

const NO_FILES: SessionFiles = { handles: new Map() };

/** A descriptor that passes to the session. */
export interface Kept extends Identity {
  fd: number;
  appendOnly?: boolean;
}

export interface WatchReport extends Identity {
  number: number;
  path: string;
}

/** What a job leaves for the main thread, beside its result. */
export interface Findings {
  watches: WatchReport[];
  watchLimitReached?: boolean;
  kept?: Kept;
  /** It tells of a change that an earlier session made, after which others may have made more. */
  isRecalled?: boolean;
  unsent?: DirectoryEntry[];
}

export interface Surroundings extends Omit<DiskSettings, 'route' | 'landmark'> {
  root: Root;
  attributes: AttributeReader;
  clock: Clock;
  /** For the log, whatever becomes of the job. */
  warn(message: string): void;
}

/** A handler that gives no reply leaves the rest to the main thread. */
export type Handlers<Names extends OperationName> = {
  [N in Names]: (scope: Scope, request: Request<N>) => Look<Reply<N> | undefined>;
};

export interface WatchedDirectory {
  fd: number;
  path: string;
  ttl: number;
}

export class Scope {
  readonly attributes: AttributeReader;
  readonly clock: Clock;
  readonly seat: Seat | undefined;
  readonly isInCluster: boolean;
  findings: Findings = { watches: [] };
  ledger: Ledger | undefined;
  /** Those of the session, for a job that answers a request. */
  features = 0;
  private readonly owned: number[] = [];
  private readonly identities = new Map<number, IdentifiedFile>();
  private readonly watched = new Map<Target, WatchedDirectory>();
  private rootFd: number | undefined;

  constructor(
    private readonly surroundings: Surroundings,
    readonly sessionFiles: SessionFiles = NO_FILES,
  ) {
    this.clock = surroundings.clock;
    this.attributes = surroundings.attributes;
    this.seat = surroundings.seat;
    this.isInCluster = surroundings.isInCluster;
  }

  /** Closes the descriptor when the job ends, unless it is `kept` by then. */
  own(fd: number): number {
    this.owned.push(fd);
    return fd;
  }

  warn(message: string): void {
    this.surroundings.warn(message);
  }

  handle(number: number): { fd: number; writable: boolean } {
    const handle = this.sessionFiles.handles.get(number);
    if (!handle) throw new FsError('EBADF');
    return handle;
  }

  receiptsDirectory(): number {
    if (this.surroundings.receiptsFd === undefined) throw new FsError('ENOSYS');
    return this.surroundings.receiptsFd;
  }

  ledgersDirectory(): number {
    if (this.surroundings.ledgersFd === undefined) throw new FsError('ENOSYS');
    return this.surroundings.ledgersFd;
  }

  /** A descriptor for exactly the file that the client means, else ESTALE. */
  resolve(target: Target): number {
    if (target.handle !== 0) return this.handle(target.handle).fd;
    const fd = this.atPath(target) ?? this.sessionFiles.held?.get(identityKey(target));
    if (fd === undefined) throw new FsError('ESTALE');
    return fd;
  }

  /** For a descriptor that stays open until the job ends. */
  identify(fd: number): IdentifiedFile {
    const known = this.identities.get(fd) ?? this.attributes.identify(fd);
    this.identities.set(fd, known);
    return known;
  }

  /** The watch comes first, so that no change can fall between it and what the job then sees. */
  directory(target: Target): WatchedDirectory {
    const known = this.watched.get(target);
    if (known) return known;
    const fd = this.resolve(target);
    if (!isDirectory(this.identify(fd).mode)) throw new FsError('ENOTDIR');
    const dir = { fd, path: target.path, ttl: this.watch(fd, this.identify(fd), target.path) };
    this.watched.set(target, dir);
    return dir;
  }

  child(dir: WatchedDirectory, name: string): number {
    return this.own(openAt(dir.fd, checkedName(name), O_PATH));
  }

  describe(fd: number, ttl = 0): Attr {
    return this.attributes.describe(fd, '', ttl);
  }

  /**
   * The attributes of `name` in `dir`, with a `ttl`; from `known` if the file is open already.
   * A directory needs a watch of its own: its parent's misses new entries.
   */
  observe(dir: WatchedDirectory, name: string, known?: number): Attr {
    const { attributes } = this;
    if (known === undefined && this.identify(dir.fd).remote) return this.observeRemote(dir, name);
    const [base, step] = known === undefined ? [dir.fd, name] : [known, ''];
    const peeked = attributes.peek(base, step);
    if (!isDirectory(peeked.mode)) return attributes.describe(base, step, dir.ttl, peeked);
    const fd = known ?? openAt(dir.fd, name, O_PATH);
    try {
      return this.describe(fd, this.watch(fd, attributes.identify(fd), childPath(dir.path, name)));
    } finally {
      if (fd !== known) close(fd);
    }
  }

  /** Before looking again. A watch may have run out while the job waited for the disk. */
  startOver(): void {
    this.findings = { watches: [], isRecalled: this.findings.isRecalled };
    for (const dir of this.watched.values()) dir.ttl = this.watch(dir.fd, this.identify(dir.fd), dir.path);
  }

  end(): void {
    for (const fd of this.owned) if (fd !== this.findings.kept?.fd) close(fd);
  }

  /** A network file system may ask its server at each use of a name, so the name is used once. */
  private observeRemote(dir: WatchedDirectory, name: string): Attr {
    const fd = openAt(dir.fd, name, O_PATH);
    try {
      return this.observe(dir, name, fd);
    } finally {
      close(fd);
    }
  }

  /** Undefined if the path no longer leads to the target's inode. */
  private atPath(target: Target): number | undefined {
    const { root } = this.surroundings;
    const rootFd = (this.rootFd ??= this.own(root.open()));
    try {
      const fd = target.path === '' ? rootFd : this.own(root.openBelow(rootFd, target.path));
      const found = this.identify(fd);
      return target.ino === 0n || hasSameIdentity(found, target) ? fd : undefined;
    } catch (error) {
      if (target.ino !== 0n && hasCode(error, 'ENOENT', 'ENOTDIR', 'ELOOP')) return undefined;
      throw error;
    }
  }

  /** Returns the `ttl` of what is seen in the directory from now on. */
  private watch(fd: number, { ino, generation, remote }: IdentifiedFile, path: string): number {
    const { inotifyFd } = this.surroundings;
    if (inotifyFd === undefined) return LIMITS.unwatchedAgeMs;
    try {
      this.findings.watches.push({ number: addWatch(inotifyFd, fd, ALL_CHANGES), ino, generation, path });
    } catch (error) {
      if (hasCode(error, 'ENOSPC')) this.findings.watchLimitReached = true;
      return LIMITS.unwatchedAgeMs;
    }
    return remote ? LIMITS.unwatchedAgeMs : LIMITS.watchedAgeMs;
  }
}
