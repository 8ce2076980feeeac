// Write-back. A step is one change that a program has been told is done. A client numbers the steps of its
// journal from 1, and the server answers each with a receipt.
import { type Value, blob, bool, bytes, count, oneOf, optional, struct, time, u16, u32, u64 } from './codec';
import type { ErrorCode } from './errors';

export const JOURNAL_ID_BYTES = 16;

const versionFields = { ino: u64, generation: u32, size: count, mtime: time };
export const fileVersion = struct(versionFields);
export type FileVersion = Value<typeof fileVersion>;

/** A step that expects this is withheld: what it builds on was not done. */
export const NO_FILE: FileVersion = {
  ino: 0n,
  generation: 0,
  size: 0,
  mtime: { seconds: 0n, nanoseconds: 0 },
};
/** Stands for the mtime of a file that holds a change which the client has not seen. No file has it. */
export const UNSEEN_TIME = { seconds: -(2n ** 63n), nanoseconds: 1 };

/** The file that a step expects: as the step numbered `after` left it or, if that is 0, this version. */
const expected = struct({ after: count, ...versionFields });
export type Expected = Value<typeof expected>;

/** A name in the directory at `path`. */
const stepPlace = struct({ path: bytes, dir: expected, name: bytes });
export type StepPlace = Value<typeof stepPlace>;

export const step = struct({
  kind: oneOf(
    'create',
    'mkdir',
    'symlink',
    'link',
    'rename',
    'unlink',
    'rmdir',
    'write',
    'append',
    'setattr',
  ),
  at: stepPlace,
  /** What is at that name. Undefined for the three kinds that make a file. */
  file: optional(expected),
  /** For `link` and `rename`. */
  to: optional(stepPlace),
  replaced: optional(expected),
  mode: optional(u16),
  uid: optional(u32),
  gid: optional(u32),
  size: optional(count),
  atime: optional(time),
  mtime: optional(time),
  offset: count,
  /** What is written, or a symlink's target. */
  data: blob,
});
export type Step = Value<typeof step>;

export const receipt = struct({
  /** `withheld`: it was not tried, because of an earlier step. */
  outcome: oneOf('done', 'refused', 'withheld'),
  /** Why it was refused, as the status of a reply. */
  error: u16,
  /** The step was tried before this request. */
  repeated: bool,
  /** For a new directory that was still empty once the server watched it. Otherwise 0. */
  ttl: u16,
  /** The file as the step left it. */
  left: fileVersion,
});
export type Receipt = Value<typeof receipt>;

export const WITHHELD: Receipt = { outcome: 'withheld', error: 0, repeated: false, ttl: 0, left: NO_FILE };

const ABOUT_ONE_FILE = new Set<ErrorCode>([
  'ESTALE',
  'EEXIST',
  'ENOENT',
  'ENOTEMPTY',
  'ENOTDIR',
  'EISDIR',
  'ELOOP',
  'EACCES',
  'EPERM',
  'ETXTBSY',
  'EBUSY',
  'EMLINK',
  'EXDEV',
]);

/**
 * After a full disk or the like, no later step that was accepted already is tried. Any of them may rest on
 * the failed one in ways that no file system sees, as git's refs rest on its objects.
 */
export const haltsLaterSteps = (code: ErrorCode): boolean => !ABOUT_ONE_FILE.has(code);

/** Programs use such names to exclude each other. `block` and `clock` do not count inside a name. */
export const looksLikeLock = (name: string): boolean =>
  /(?<![bc])lock|lock$|mutex|\.(lck|lk|pid|sw[a-p])$|^lck\.|^\.#/i.test(name);

export const looksLikeLockDirectory = (name: string): boolean => /^\.?locks?$/i.test(name);
