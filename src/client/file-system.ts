// The one interface between the kernel's edge (fuse/, callers/) and the file system (operations/).
// It deals in numbers and plain values: an inode number for each file that the kernel has been given,
// and a handle for each open file or directory. A failure is an FsError.
import type { Soon } from '../platform/soon';
import type { ErrorCode } from '../protocol/errors';
import type { LockType, Reply } from '../protocol/operations';
import type { NewTime } from '../protocol/changes';
import type { Attr, Owner } from '../protocol/structs';
import type { KernelPages } from './kernel-cache';

export interface FileSystem {
  readonly names: NameOperations;
  readonly directories: DirectoryOperations;
  readonly attributes: AttributeOperations;
  readonly xattrs: XattrOperations;
  readonly files: FileOperations;
  readonly data: DataOperations;
  readonly locks: LockOperations;
  readonly link: {
    readonly connected: boolean;
    readonly isSilent: boolean;
    readonly isOffline: boolean;
  };
  readonly hasPins: boolean;
  /** Call it as a program begins a call that changes, locks or syncs that file, or a name in that directory. */
  onWork(inode: number): void;
  /** Stops trusting anything that is cached, here and in the kernel. */
  invalidateEverything(): void;
}

/**
 * For a result that the kernel keeps. It is sent in the same instant in which it is read from the cache,
 * so that no notice can come between. Returns false if the kernel did not take it, and so holds nothing.
 */
export type Replier<T> = (result: T) => boolean;

/** The program that made a call. */
export interface Caller extends Owner {
  /** Its thread. */
  readonly pid: number;
  /** Whether the caller has been sent a signal since it made the call. */
  readonly interrupted: boolean;
  /** Why the call was answered before the work was done. */
  readonly abandoned: 'killed' | 'frozen' | undefined;
}

/** A name in the directory with that inode number. */
export interface Name {
  directory: number;
  name: string;
}

export interface NewMode {
  mode: number;
  umask: number;
}

/** Attributes as programs see them, with ids and modes mapped. */
export interface ShownAttributes extends Pick<
  Attr,
  | 'ino'
  | 'mode'
  | 'nlink'
  | 'uid'
  | 'gid'
  | 'rdev'
  | 'size'
  | 'blocks'
  | 'atime'
  | 'mtime'
  | 'ctime'
  | 'btime'
> {
  /** For how long the kernel may use them without asking. */
  keepMs: number;
}

/** What a name leads to. Each one with a file gives the kernel a reference, which `forget` takes back. */
export interface ShownName {
  /** Undefined if the name is absent. */
  file: { inode: number; attributes: ShownAttributes } | undefined;
  keepMs: number;
}

/** What the kernel believes a name to lead to. */
export interface HeldName {
  /** From the mount's root, if it is known. */
  path: string | undefined;
  isDirectory: boolean;
  isSymlink: boolean;
}

export interface NameOperations {
  lookup(name: Name, reply: Replier<ShownName>): Soon<void>;
  forget(inode: number, references: number): void;
  mkdir(caller: Caller, name: Name, mode: NewMode, reply: Replier<ShownName>): Promise<void>;
  mknod(caller: Caller, name: Name, mode: NewMode, rdev: number, reply: Replier<ShownName>): Promise<void>;
  symlink(caller: Caller, name: Name, link: string, reply: Replier<ShownName>): Promise<void>;
  link(name: Name, inode: number, reply: Replier<ShownName>): Promise<void>;
  unlink(name: Name): Soon<void>;
  rmdir(name: Name): Soon<void>;
  /** With `RenameFlag` bits. */
  rename(from: Name, to: Name, flags: number): Promise<void>;
  /** Undefined unless the kernel still has the file that the name led to. Asks nothing of the server. */
  held(name: Name): HeldName | undefined;
  /** Answers a lookup with the `held` file, and has the kernel ask again at its next step. */
  repeatHeld(name: Name, reply: Replier<ShownName>): void;
}

export interface DirectoryEntry {
  name: string;
  ino: bigint;
  /** `FileType` bits. */
  type: number;
  /** Where to go on after this entry. */
  nextOffset: number;
  /** Without a file, the kernel learns only the name. */
  shown: ShownName;
}

export interface DirectoryPage {
  /** Reserves room for an entry of this name. False if the page is full. */
  reserve(name: string): boolean;
  reply: Replier<DirectoryEntry[]>;
}

export interface DirectoryOperations {
  open(inode: number, reply: Replier<Opened>): Promise<void>;
  read(handle: number, offset: number, page: DirectoryPage): Promise<void>;
  sync(inode: number, dataOnly: boolean): Promise<void>;
  release(handle: number): void;
}

/** What is undefined, or a time that says `keep`, stays as it is. */
export interface NewAttributes {
  mode: number | undefined;
  uid: number | undefined;
  gid: number | undefined;
  size: number | undefined;
  atime: NewTime;
  mtime: NewTime;
}

export interface AttributeOperations {
  readonly hasBirthTimes: boolean;
  /** The kernel itself asks only for the size, before a read. */
  get(inode: number, asker: 'program' | 'kernel', reply: Replier<ShownAttributes>): Promise<void>;
  set(
    caller: Caller,
    inode: number,
    handle: number | undefined,
    wanted: NewAttributes,
    reply: Replier<ShownAttributes>,
  ): Soon<void>;
  readLink(inode: number): string;
  /** With the bits of access(2). */
  checkAccess(inode: number, wanted: number): Promise<void>;
  diskUsage(inode: number): Promise<Reply<'statfs'>>;
}

export interface XattrOperations {
  /** Ask this before `get`. The kernel wants `security.capability` before each write, so a no must be cheap. */
  refusalOf(name: string): ErrorCode | undefined;
  /** Undefined if the file is known to lack it. `ls -l` asks for each file, so that too must be cheap. */
  get(caller: Caller, inode: number, name: string): Soon<Buffer | undefined>;
  list(inode: number): Promise<string[]>;
  /** With `XattrFlag` bits. */
  set(caller: Caller, inode: number, name: string, value: Buffer, flags: number): Promise<void>;
  remove(inode: number, name: string): Promise<void>;
}

export interface Opened {
  handle: number;
  pages: KernelPages;
}

/** `flags` are `OpenFlag` bits. */
export interface FileOperations {
  open(caller: Caller, inode: number, flags: number, reply: Replier<Opened>): Soon<void>;
  create(
    caller: Caller,
    name: Name,
    flags: number,
    mode: NewMode,
    reply: Replier<Opened & { shown: ShownName }>,
  ): Soon<void>;
  /** For each close(2). */
  flush(handle: number, lockOwner: bigint): Soon<void>;
  /** Once the last copy of the descriptor has gone. */
  release(handle: number): Soon<void>;
}

export interface WriteKind {
  /** The kernel is writing out pages that were changed through a mapping. */
  fromMapping: boolean;
  /** The descriptor has O_APPEND, O_DIRECT, and O_DSYNC (`data`) or O_SYNC (`all`). */
  append: boolean;
  direct: boolean;
  sync: 'none' | 'data' | 'all';
  /** The caller's write must clear setuid and setgid. */
  dropsPrivileges: boolean;
}

export interface FilePosition {
  handle: number;
  offset: number;
}

export interface DataOperations {
  /** The data is valid only during the reply. */
  read(at: FilePosition, length: number, reply: Replier<Buffer>): Promise<void>;
  /** `data` is copied before this returns. */
  write(caller: Caller, at: FilePosition, data: Buffer, kind: WriteKind): Soon<void>;
  sync(handle: number, dataOnly: boolean): Promise<void>;
  /** With `AllocateFlag` bits. */
  allocate(at: FilePosition, length: number, flags: number): Promise<void>;
  seek(from: FilePosition, find: 'data' | 'hole'): Promise<number>;
  /** Returns how many bytes it copied. */
  copy(from: FilePosition, to: FilePosition, length: number): Promise<number>;
}

export interface Lock {
  type: LockType;
  start: bigint;
  /** The last byte. */
  end: bigint;
  /** The process that holds it, or 0 for one on another machine or mount. */
  pid: number;
}

/** Unless a call `waits`, a conflict is EAGAIN. */
export interface LockOperations {
  setRange(caller: Caller, handle: number, owner: bigint, lock: Lock, waits: boolean): Promise<void>;
  /** Returns a lock that is in the way, or one of the type `unlock`. */
  testRange(handle: number, owner: bigint, lock: Lock): Promise<Lock>;
  setWholeFile(caller: Caller, handle: number, type: LockType, waits: boolean): Promise<void>;
}
