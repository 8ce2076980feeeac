// What one job on a disk thread may touch. Descriptors taken through it are closed when the job ends.
import type { Clock } from '../../platform/clock';
import { type DirectoryEntry, O_PATH, close, duplicate, openAt } from '../../platform/files';
import { ALL_CHANGES, addWatch } from '../../platform/inotify';
import { hasCode } from '../../platform/libc';
import { type ErrorCode, FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { OperationName, Reply, Request } from '../../protocol/operations';
import { type Attr, type Target, childPath, isDirectory } from '../../protocol/structs';
import { type Identity, hasSameIdentity, identityKey } from '../../protocol/identity';
import type { AttributeReader, IdentifiedFile } from './attributes';
import { type Root, checkedName } from './root';
import type { DiskSettings, StateFiles } from './settings';
import type { Volume } from './volume';

/**
 * The second half of a job: it reads what the client is told, and changes nothing. If other jobs
 * have overtaken this one, it runs again, so that no answer is older than one sent before it.
 */
export type ReadResult<T> = () => T;

export const NO_RESULT: ReadResult<void> = () => undefined;

export type Claim = Pick<Request<'claim'>, 'ledger' | 'epoch'>;

/** A descriptor that passes to the session. */
export interface Kept extends Identity {
  fd: number;
  appendOnly?: boolean;
  /** For a file whose data is to be read. */
  size?: number;
  /** The handle that it becomes, and the `OpenFlag` bits that it was opened with: undefined for a `hold`. */
  handle?: { number: number; flags: number | undefined };
}

export interface LentHandle extends Kept {
  /** What it is open for now, as `OpenFlag` bits. */
  access: number;
}

/** Descriptors of the session that a job may use. The main thread keeps them open meanwhile. */
export interface SessionFiles {
  /** An error stands for a handle that cannot be used. */
  handles: Map<number, LentHandle | ErrorCode>;
  /** A confined device's directory, from the export's root. All the job's paths start there. */
  top?: string;
  /** How many more handles the session may open. */
  handlesLeft?: number;
  /** Files kept since a lookup, by `identityKey`. */
  held?: Map<string, number>;
  /** The entries that a listing has read and not yet sent. */
  unsent?: DirectoryEntry[];
  claim?: Claim;
  /** The data to fetch has just been read on another thread, so it is most likely in memory. */
  mayWaitForData?: boolean;
}

const NO_FILES: SessionFiles = { handles: new Map() };

export interface WatchReport extends Identity {
  number: number;
  /** From the export's root, whoever has asked. */
  path: string;
}

/** What a job leaves for the main thread, beside its result. */
export interface Findings {
  watches: WatchReport[];
  watchLimitReached?: boolean;
  kept: Kept[];
  /** The reply may not show the files as they are, so the client must distrust its cache after it. */
  isDoubtful?: boolean;
  /** For a batch: each of its changes was done. */
  isAllDone?: boolean;
  unsent?: DirectoryEntry[];
}

export interface Surroundings extends Omit<DiskSettings, 'rootPath' | 'rootIdentity'> {
  root: Root;
  volume: Volume;
  attributes: AttributeReader;
  clock: Clock;
  /** Logs a warning, whether or not the job fails. */
  warn(message: string): void;
}

/** A handler that gives no reply leaves the rest to the main thread. */
export type Handlers<Names extends OperationName> = {
  [N in Names]: (scope: Scope, request: Request<N>) => ReadResult<Reply<N> | undefined>;
};

export interface WatchedDirectory {
  fd: number;
  path: string;
  ttl: number;
}

export class Scope {
  readonly attributes: AttributeReader;
  readonly clock: Clock;
  readonly volume: Volume;
  findings: Findings = { watches: [], kept: [] };
  /** Other jobs have overtaken this one. */
  wasPassed = false;
  /** The session's features, for a job that answers a request. */
  features = 0;
  private readonly owned: number[] = [];
  private readonly identities = new Map<number, IdentifiedFile>();
  private readonly directories: WatchedDirectory[] = [];
  private rootFd: number | undefined;
  private topFd: number | undefined;

  constructor(
    private readonly surroundings: Surroundings,
    readonly sessionFiles: SessionFiles = NO_FILES,
  ) {
    this.clock = surroundings.clock;
    this.attributes = surroundings.attributes;
    this.volume = surroundings.volume;
  }

  /** Closes the descriptor when the job ends, unless it is `kept` by then. */
  own(fd: number): number {
    this.owned.push(fd);
    return fd;
  }

  warn(message: string): void {
    this.surroundings.warn(message);
  }

  /** Passes a descriptor that the job owns to the main thread. Call this while reading the result. */
  keep(kept: Kept): void {
    const isFree = this.owned.includes(kept.fd) && !this.findings.kept.some(({ fd }) => fd === kept.fd);
    if (isFree) this.findings.kept.push(kept);
  }

  hasHandle(number: number): boolean {
    return this.sessionFiles.handles.has(number);
  }

  handle(number: number): LentHandle {
    const handle = this.sessionFiles.handles.get(number) ?? 'EBADF';
    if (typeof handle === 'string') throw new FsError(handle);
    return handle;
  }

  /** Call this before opening the file, so that a refusal changes nothing. 0 is no handle. */
  reserveHandle(number: number): void {
    const { sessionFiles } = this;
    if (number === 0) return;
    if (this.hasHandle(number)) throw new FsError('EINVAL');
    if (!sessionFiles.handlesLeft || sessionFiles.handlesLeft < 0) throw new FsError('EMFILE');
    sessionFiles.handlesLeft--;
  }

  stateDirectory(which: Exclude<keyof StateFiles, 'cluster'>): number {
    const fd = this.surroundings[which];
    if (fd === undefined) throw new FsError('ENOSYS');
    return fd;
  }

  /** Aborts the job if the exported directory has gone. */
  openRoot(): number {
    return (this.rootFd ??= this.own(this.surroundings.root.open()));
  }

  /** The directory that the session has as its root. */
  openTop(): number {
    const { top } = this.sessionFiles;
    if (!top) return this.openRoot();
    if (this.topFd !== undefined) return this.topFd;
    this.volume.checkPath(top);
    const fd = this.own(this.surroundings.root.openBelow(this.openRoot(), top));
    // A symlink in its place must not even show where it leads.
    if (!isDirectory(this.attributes.peek(fd, '').mode)) throw new FsError('ENOTDIR');
    return (this.topFd = fd);
  }

  /** An O_PATH descriptor, which the caller must close. */
  openPath(path: string): number {
    return path === '' ? duplicate(this.openTop()) : this.surroundings.root.openBelow(this.openTop(), path);
  }

  /** A descriptor for exactly the file that the client means, else ESTALE. */
  resolve(target: Target): number {
    if (target.handle !== 0) return this.handle(target.handle).fd;
    const fd = this.atPath(target) ?? this.sessionFiles.held?.get(identityKey(target));
    if (fd === undefined) throw new FsError('ESTALE');
    return fd;
  }

  /** The result is cached by number, so the descriptor must stay open until the job ends. */
  identify(fd: number): IdentifiedFile {
    const known = this.identities.get(fd) ?? this.attributes.identify(fd);
    this.identities.set(fd, known);
    return known;
  }

  directory(target: Target): WatchedDirectory {
    return this.watched(this.resolve(target), target.path);
  }

  /** The watch comes first, so that no change can fall between it and what the job then sees. */
  watched(fd: number, path: string): WatchedDirectory {
    if (!isDirectory(this.identify(fd).mode)) throw new FsError('ENOTDIR');
    const dir = { fd, path, ttl: this.watch(fd, this.identify(fd), path) };
    this.directories.push(dir);
    return dir;
  }

  child(dir: WatchedDirectory, name: string): number {
    return this.own(openAt(dir.fd, checkedName(name), O_PATH));
  }

  describe(fd: number, ttl = 0, known: Identity | undefined = this.identities.get(fd)): Attr {
    return this.attributes.describe(fd, '', ttl, undefined, known);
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
    if (!isDirectory(peeked.mode))
      return attributes.describe(base, step, dir.ttl, peeked, this.identities.get(known ?? -1));
    const fd = known ?? openAt(dir.fd, name, O_PATH);
    try {
      return this.describe(fd, this.watch(fd, attributes.identify(fd), childPath(dir.path, name)));
    } finally {
      if (fd !== known) close(fd);
    }
  }

  /** Prepares to read the result again. Renews the watches, which may have expired while the job was stuck. */
  startOver(): void {
    this.wasPassed = true;
    this.findings = { watches: [], kept: [], isDoubtful: this.findings.isDoubtful };
    for (const dir of this.directories) dir.ttl = this.watch(dir.fd, this.identify(dir.fd), dir.path);
  }

  end(): void {
    for (const fd of this.owned) if (!this.findings.kept.some((kept) => kept.fd === fd)) close(fd);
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
    try {
      const fd = target.path === '' ? this.openTop() : this.own(this.openPath(target.path));
      const found = this.identify(fd);
      return target.ino === 0n || hasSameIdentity(found, target) ? fd : undefined;
    } catch (error) {
      if (target.ino !== 0n && hasCode(error, 'ENOENT', 'ENOTDIR', 'ELOOP')) return undefined;
      throw error;
    }
  }

  /** Returns the `ttl` of what is seen in the directory from now on. */
  private watch(fd: number, { ino, generation, remote }: IdentifiedFile, fromTop: string): number {
    const { inotifyFd } = this.surroundings;
    const { top = '' } = this.sessionFiles;
    const path = fromTop === '' ? top : childPath(top, fromTop);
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
