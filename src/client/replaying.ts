// How file watchers come to hear of changes made elsewhere. The kernel raises an inotify event only after a call
// that succeeded. So a helper process _acts out_ each change on the mount, and the client answers its calls from
// the _stage_, which changes nothing. These are the interfaces between the three.
import type { Caller, Name, Replier, ShownAttributes, ShownName } from './file-system';

/** The helper reads this extended attribute of the mount's root to get its next cue. */
export const COMMAND_XATTR = 'system.netfs.command';
/** It reads this one of a file that it is about to open for writing, and leaves the file alone if that fails. */
export const WRITE_OPEN_XATTR = 'system.netfs.write-open';

/** Paths are from the mount's root, and `.` is the root itself. `type` has `FileType` bits. */
export type Command =
  | { call: 'look' | 'modify' | 'close' | 'touch' | 'unlink' | 'rmdir'; dir: string; name: string }
  | { call: 'make'; dir: string; name: string; type: number }
  | { call: 'rename'; dir: string; name: string; newDir: string; newName: string };

/** The programs that are run from the mount, by their inodes. */
export interface Runs {
  /** Resolves once the helper does not have the file open. It will not open it before `end`. */
  begin(inode: number): Promise<void>;
  end(inode: number): void;
}

/** Gets all of the helper's calls, and the file system none of them. A failure is an FsError. */
export interface Responder {
  /** The number for any file that the helper opens. */
  readonly handle: number;
  readonly runs: Runs;
  isHelper(pid: number): boolean;
  /** For a call by anybody else. `opened` is the inode, if the call opens one. */
  onProgramCall(thread: number, opened: number | undefined): void;
  /** The value of `CUE_XATTR`. */
  nextCommand(): Promise<Buffer>;
  /** For `WRITE_OPEN_XATTR`. It holds until the next cue. */
  admitWriteOpen(inode: number): void;
  lookup(caller: Caller, name: Name, reply: Replier<ShownName>): void;
  attributes(caller: Caller, inode: number): ShownAttributes;
  make(caller: Caller, name: Name, reply: Replier<ShownName>): void;
  /** For a removal, and for a rename with both of its names. */
  takeNames(names: Name[]): void;
  /** For an open or a change of attributes. */
  touch(): void;
}

/** A process that can use the mount, and whose watches /proc does not show. */
export interface HiddenProcess {
  pid: number;
  name: string;
  threads: number[];
  /** It is part of the system around the client, and counts only once it has opened a file on the mount. */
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
  /** Undefined from the moment in which it is known to have ended, and so before the number can be reused. */
  readonly pid: number | undefined;
  /** True while the mount is up. */
  readonly isWanted: boolean;
  /** It does nothing on a file system whose cues lack this. */
  readonly password: string;
  findWatches(): Promise<Search>;
  /** Has it follow cues until there is none. */
  runCommands(): Promise<void>;
}
