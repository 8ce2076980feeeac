// Finds the files that a batch names, each only once, and holds them until its job ends. So a change reaches the
// file that an earlier one of the batch has made or found, whatever has become of its name since.
import { O_PATH, openIfThere, reopen } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import type { Stat } from '../../platform/stat';
import {
  ANY_TIME,
  type FileRef,
  type FileVersion,
  NO_FILE,
  type PlaceRef,
  UNSEEN_TIME,
} from '../../protocol/changes';
import { sameTime } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import { type Identity, hasSameIdentity, identityKey } from '../../protocol/identity';
import { OpenFlag, type Target, isRegular } from '../../protocol/structs';
import { type Opened, openRegular } from '../disk/open-file';
import { checkedName } from '../disk/root';
import type { Kept, Scope, WatchedDirectory } from '../disk/scope';

export interface File extends Identity {
  readonly fd: number;
  /** The status when the file was found. Undefined for one of the session's handles. */
  readonly stat?: Stat;
  /** For a handle: what it is open for, as `OpenFlag` bits. */
  readonly access?: number;
  readonly appendOnly?: boolean;
}

/** The path no longer leads to the file, which may well be elsewhere. */
export class StalePath extends FsError {
  constructor() {
    super('ESTALE');
  }
}

type Content = FileRef['expects'];

export class BatchFiles {
  /** The descriptors that pass to the session. */
  readonly opened: Kept[] = [];
  private readonly directories = new Map<string, WatchedDirectory>();
  private readonly byIdentity = new Map<string, File>();
  private readonly writable = new Map<File, number>();

  /** `tellsVersions` is for a journal, whose changes expect the versions that earlier ones have left. */
  constructor(
    private readonly scope: Scope,
    private readonly tellsVersions: boolean,
  ) {}

  directory({ dir }: PlaceRef): WatchedDirectory {
    const key = `${identityKey(dir)} ${dir.path}`;
    const known = this.directories.get(key) ?? this.scope.watched(this.resolve(dir), dir.path);
    this.directories.set(key, known);
    return known;
  }

  /** Watches a directory that the batch has made, and remembers it for later changes. */
  addDirectory(file: File, path: string): WatchedDirectory {
    const dir = this.scope.watched(file.fd, path);
    this.directories.set(`${identityKey(file)} ${path}`, dir);
    return dir;
  }

  get(ref: FileRef): File {
    const known = this.byIdentity.get(identityKey(ref));
    if (!this.scope.hasHandle(ref.handle)) return known ?? this.add(this.resolve(ref));
    const handle = this.scope.handle(ref.handle);
    if (!ref.expects) return handle;
    // With `expects`, the client has checked permissions. The handle only locates the file, whatever its access.
    if (!hasSameIdentity(handle, ref)) throw new StalePath();
    return known ?? this.remember({ fd: handle.fd, ino: handle.ino, generation: handle.generation });
  }

  /** The file that the name leads to now, if any. */
  find(dir: WatchedDirectory, name: string): File | undefined {
    const fd = openIfThere(dir.fd, checkedName(name), O_PATH);
    return fd === undefined ? undefined : this.add(this.scope.own(fd));
  }

  /** Registers a file that the batch has opened with those `OpenFlag` bits. A `handle` of 0 means none. */
  addOpened({ fd, appendOnly }: Opened, { flags, handle }: { flags: number; handle: number }): File {
    const file = this.add(this.scope.own(fd));
    if (flags & OpenFlag.write && !appendOnly) this.writable.set(file, fd);
    this.addHandle(handle, flags, { fd, ino: file.ino, generation: file.generation, appendOnly });
    return file;
  }

  hold({ fd, ino, generation }: File, handle: number): void {
    this.addHandle(handle, undefined, { fd: this.scope.own(reopen(fd, O_PATH)), ino, generation });
  }

  /** A descriptor for changing its data. A program may write to a file whose mode has since come to forbid that. */
  toWrite(file: File, isAppend = false): number {
    if (file.access === undefined) {
      const fd =
        this.writable.get(file) ?? this.scope.own(openRegular(file.fd, OpenFlag.write | OpenFlag.reopen).fd);
      this.writable.set(file, fd);
      return fd;
    }
    if (!(file.access & OpenFlag.write)) throw new FsError('EBADF');
    if (file.appendOnly && !isAppend) throw new FsError('EPERM');
    return file.fd;
  }

  toRead(file: File): number {
    if (file.access === undefined) return this.scope.own(openRegular(file.fd, OpenFlag.read).fd);
    if (!(file.access & OpenFlag.read)) throw new FsError('EBADF');
    return file.fd;
  }

  versionOf({ fd, ino, generation }: File): FileVersion {
    const { size, mtime } = this.scope.attributes.stat(fd);
    return { ino, generation, size, mtime };
  }

  /** Whether the file is still linked and has the expected version. True if no version is expected. */
  isUnchanged({ fd }: File, expected: Content): boolean {
    if (!expected || sameTime(expected.mtime, ANY_TIME)) return true;
    const { mode, nlink, size, mtime } = this.scope.attributes.stat(fd);
    return nlink > 0 && (!isRegular(mode) || (size === expected.size && sameTime(mtime, expected.mtime)));
  }

  /** The version for an outcome. Unless `wasAsExpected`, it gets a time that fails any later change's check. */
  left(file: File, wasAsExpected = true): FileVersion {
    if (!this.tellsVersions) return { ...NO_FILE, ino: file.ino, generation: file.generation };
    const version = this.versionOf(file);
    return wasAsExpected ? version : { ...version, mtime: UNSEEN_TIME };
  }

  private add(fd: number): File {
    const { ino, generation, stat } = this.scope.identify(fd);
    return this.remember({ fd, ino, generation, stat });
  }

  private addHandle(
    number: number,
    flags: number | undefined,
    { fd, ino, generation, appendOnly }: Kept,
  ): void {
    if (number === 0) return;
    this.scope.sessionFiles.handles.set(number, { fd, ino, generation, appendOnly, access: flags ?? 0 });
    this.opened.push({ fd, ino, generation, appendOnly, handle: { number, flags } });
  }

  private remember(file: File): File {
    const key = identityKey(file);
    const known = this.byIdentity.get(key) ?? file;
    this.byIdentity.set(key, known);
    return known;
  }

  /** If the session lacks the target's handle, this falls back on its path, provided that it has an identity. */
  private resolve(target: Target): number {
    const goesByPath = target.handle !== 0 && target.ino !== 0n && !this.scope.hasHandle(target.handle);
    try {
      return this.scope.resolve(goesByPath ? { ...target, handle: 0 } : target);
    } catch (error) {
      throw hasCode(error, 'ESTALE') ? new StalePath() : error;
    }
  }
}
