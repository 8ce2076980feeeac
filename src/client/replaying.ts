// How file watchers get events for changes made elsewhere. The kernel raises an inotify event only after a call
// that succeeded. So a helper process _replays_ each change on the mount, and the client's _responder_ answers its
// calls without changing anything. These are the interfaces between the helper, the responder and fuse/.
import type { Caller, Name, Replier, ShownAttributes, ShownName } from './file-system';

/** The helper reads this extended attribute of the mount's root to get its next command. */
export const COMMAND_XATTR = 'system.netfs.command';
/** The helper reads this attribute of a file before it opens it for writing, and skips the file if that fails. */
export const WRITE_OPEN_XATTR = 'system.netfs.write-open';

/** Paths are from the mount's root, and `.` is the root itself. `type` has `FileType` bits. */
export type Command =
  | { call: 'look' | 'modify' | 'close' | 'touch' | 'unlink' | 'rmdir'; dir: string; name: string }
  | { call: 'make'; dir: string; name: string; type: number }
  | { call: 'rename'; dir: string; name: string; newDir: string; newName: string };

/** The programs that are run from the mount, by their inodes. */
export interface Runs {
  /** Resolves once the helper does not have the file open. The helper cannot open it again before `end`. */
  begin(inode: number): Promise<void>;
  end(inode: number): void;
}

/** Answers all of the helper's calls, none of which reaches the file system. A failure is an FsError. */
export interface Responder {
  /** The FUSE handle of every file that the helper opens. */
  readonly handle: number;
  readonly runs: Runs;
  isHelper(pid: number): boolean;
  /** Notes a call by any other process. `opened` is the inode, if the call opens one. */
  onProgramCall(thread: number, opened: number | undefined): void;
  /** The value of `COMMAND_XATTR`. */
  nextCommand(): Promise<Buffer>;
  /** Answers `WRITE_OPEN_XATTR`. The permission lasts until the next command. */
  admitWriteOpen(inode: number): void;
  lookup(caller: Caller, name: Name, reply: Replier<ShownName>): void;
  attributes(caller: Caller, inode: number): ShownAttributes;
  make(caller: Caller, name: Name, reply: Replier<ShownName>): void;
  /** For an unlink or an rmdir, and for a rename with both of its names. */
  acceptRemoval(names: Name[]): void;
  /** Notes that the replay's call has arrived, such as an open or a change of attributes. */
  markReplayed(): void;
}

/** A process that can use the mount, and whose watches /proc does not show. */
export interface HiddenProcess {
  pid: number;
  name: string;
  threads: number[];
  /** The process belongs to the system around the client, and counts only once it has opened a file on the mount. */
  isOutsider: boolean;
}

export interface Search {
  /** The inode numbers, as in file-system.ts, that have an inotify or fanotify watch. */
  inodes: number[];
  hidden: HiddenProcess[];
  processorMs: number;
}

/** The helper process. Its promises reject with the cause if it cannot work. */
export interface Helper {
  /** Undefined as soon as the process is known to have exited, which is before its pid can be reused. */
  readonly pid: number | undefined;
  /** True while the mount is up. */
  readonly isWanted: boolean;
  /** Prefixes each command, so that the helper never makes its calls on another file system. */
  readonly password: string;
  findWatches(): Promise<Search>;
  /** Makes the helper run commands until there are no more. */
  runCommands(): Promise<void>;
}
