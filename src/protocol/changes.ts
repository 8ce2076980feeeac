// The one record of a change. The client makes it from a program's call, keeps it in its queue and perhaps in its
// journal, and sends it in a batch. The server's executor carries it out, and answers with its outcome.
import {
  type Struct,
  type Value,
  blob,
  bool,
  bytes,
  count,
  list,
  oneOf,
  optional,
  struct,
  time,
  u16,
  u32,
  u64,
  u8,
  variants,
} from './codec';
import { type ErrorCode, errorOfStatus } from './errors';
import { OpenFlag, owner } from './structs';

const contentFields = { size: count, mtime: time };
const versionFields = { ino: u64, generation: u32, ...contentFields };

/** One file, with the size and time that stand for its contents. */
export const fileVersion = struct(versionFields);
export type FileVersion = Value<typeof fileVersion>;

export const NO_FILE: FileVersion = {
  ino: 0n,
  generation: 0,
  size: 0,
  mtime: { seconds: 0n, nanoseconds: 0 },
};

/** Stands for the mtime of a file that holds a change which the client has not seen. No file has it. */
export const UNSEEN_TIME = { seconds: -(2n ** 63n), nanoseconds: 1 };
/** As the mtime that a change expects, it says that any contents will do. */
export const ANY_TIME = { seconds: -(2n ** 63n), nanoseconds: 2 };

// Where `after` is not 0, the file is whichever one the journal's change of that number left, as it left it.
// If that change was not done, this one is withheld.

/** A file, by its handle or else by its path. With `expects`, nobody else may have changed its contents. */
const fileRef = struct({
  handle: u32,
  path: bytes,
  ino: u64,
  generation: u32,
  after: count,
  expects: optional(struct(contentFields)),
});
export type FileRef = Value<typeof fileRef>;

export const occupant = struct({ after: count, ...versionFields });
export type Occupant = Value<typeof occupant>;
export const VACANT: Occupant = { after: 0, ...NO_FILE };

/** A name in a directory. With `expects`, that file must have the name, or none if it is `VACANT`. */
const placeRef = struct({ dir: fileRef, name: bytes, expects: optional(occupant) });
export type PlaceRef = Value<typeof placeRef>;

export const newTime = struct({ set: oneOf('keep', 'now', 'given'), time });
export type NewTime = Value<typeof newTime>;
export const KEEP_TIME: NewTime = { set: 'keep', time: NO_FILE.mtime };
/** The fields of a `setattr` that sets nothing. */
export const NO_CHANGES = {
  mode: undefined,
  uid: undefined,
  gid: undefined,
  size: undefined,
  atime: KEEP_TIME,
  mtime: KEEP_TIME,
};

/** `time` is the mtime to leave, if programs have been shown one already. A new file gets it as its atime too. */
const ofFile = { file: fileRef, time: optional(time) };
const ofNewFile = { at: placeRef, owner: optional(owner), time: optional(time) };
/** A directory's default ACL overrides the umask, and then the mode before the umask counts. */
const modes = { mode: u16, unmaskedMode: optional(u16) };

/** A kind's number is its position here. Only ever append. */
const KINDS = {
  /** A placeholder for a change that the client has withheld itself, so that the numbers have no gap. */
  skip: {},
  /** With a `handle` other than 0, this and `open` leave the file open. */
  create: { ...ofNewFile, ...modes, flags: u8, handle: u32 },
  mkdir: { ...ofNewFile, ...modes },
  mknod: { ...ofNewFile, ...modes, rdev: u32 },
  symlink: { ...ofNewFile, link: bytes },
  link: { file: fileRef, at: placeRef },
  rename: { at: placeRef, to: placeRef, flags: u8 },
  unlink: { at: placeRef },
  rmdir: { at: placeRef },
  open: { ...ofFile, flags: u8, handle: u32 },
  write: { ...ofFile, offset: count, isAppend: bool, data: blob },
  allocate: { ...ofFile, offset: count, length: count, flags: u8 },
  copy: { ...ofFile, offset: count, length: u32, source: fileRef, sourceOffset: count },
  setattr: {
    file: fileRef,
    mode: optional(u16),
    uid: optional(u32),
    gid: optional(u32),
    size: optional(count),
    atime: newTime,
    mtime: newTime,
  },
  setXattr: { file: fileRef, name: bytes, flags: u8, data: blob },
  removeXattr: { file: fileRef, name: bytes },
  /** Gives the file a handle without read or write access, by which later changes find it even if it is moved. */
  hold: { file: fileRef, handle: u32 },
};
export const change = variants(KINDS);
export const CHANGE_KINDS = Object.keys(KINDS);
export type Change = Value<typeof change>;
export type ChangeKind = Change['kind'];
export type ChangeOf<Kind extends ChangeKind> = Extract<Change, { kind: Kind }>;

/** The same record with files and names in other terms: the client's own has nodes of its cache. */
export type InTermsOf<File, Place, C = Change> = {
  [Field in keyof C]: C[Field] extends FileRef ? File : C[Field] extends PlaceRef ? Place : C[Field];
};

export function filesOf<File>(of: InTermsOf<File, unknown>): File[] {
  if (!('file' in of)) return [];
  return 'source' in of ? [of.file, of.source] : [of.file];
}

export function placesOf<Place>(of: InTermsOf<unknown, Place>): Place[] {
  if (!('at' in of)) return [];
  return 'to' in of ? [of.at, of.to] : [of.at];
}

export function mapChange<File, Place>(
  of: InTermsOf<File, Place>,
  fileRefOf: (file: File) => FileRef,
  placeRefOf: (place: Place) => PlaceRef,
): Change {
  const mapped: Record<string, unknown> = Object.assign({}, of);
  if ('file' in of) mapped.file = fileRefOf(of.file);
  if ('source' in of) mapped.source = fileRefOf(of.source);
  if ('at' in of) mapped.at = placeRefOf(of.at);
  if ('to' in of) mapped.to = placeRefOf(of.to);
  return mapped as Change;
}

/** What the change expects of its files and names. Each expectation may depend on an earlier change. */
export function expectationsOf(of: Change): (FileRef | Occupant)[] {
  const expectations: (FileRef | Occupant)[] = refsOf(of);
  for (const { expects } of placesOf<PlaceRef>(of)) if (expects) expectations.push(expects);
  return expectations;
}

/** Resolves a dependency: replaces `after` with the version of the file that the earlier change has left. */
export function bindTo(expectation: FileRef | Occupant, { ino, generation, size, mtime }: FileVersion): void {
  expectation.after = 0;
  expectation.ino = ino;
  expectation.generation = generation;
  const content = 'expects' in expectation ? expectation.expects : expectation;
  if (!content) return;
  content.size = size;
  content.mtime = mtime;
}

/** The files that the change names, and the directories of its places. */
export function refsOf(of: Change): FileRef[] {
  const refs = filesOf<FileRef>(of);
  for (const { dir } of placesOf<PlaceRef>(of)) refs.push(dir);
  return refs;
}

/** Whether the change is idempotent. Any other needs a number, and a note in a ledger. */
export function isRepeatable(of: InTermsOf<unknown, unknown>): boolean {
  if (of.kind === 'write') return !of.isAppend;
  if (of.kind === 'setXattr') return of.flags === 0;
  if (of.kind !== 'create') return ['open', 'allocate', 'copy', 'setattr', 'skip', 'hold'].includes(of.kind);
  // A second try could not open what the first made with a mode that bars its owner.
  const canBeOpenedAgain = !(of.flags & OpenFlag.exclusive) && (of.mode & 0o600) === 0o600;
  return canBeOpenedAgain || (of.flags & OpenFlag.unnamed) !== 0;
}

export const batchFields = {
  /** The journal that has these changes. Empty if their callers are waiting, and then the mount's ledger is used. */
  journal: bytes,
  /** The last of the journal's changes whose outcome the client has stored. */
  settled: count,
  /** Without a journal: these changes are in doubt, so the server may have made them already. */
  isRepeat: bool,
  /** With a journal: a stale path ends the batch instead of refusing its change, so that the client can mend it. */
  mendsPaths: bool,
  /** `number` is that of the change's note in the ledger, or 0 if it needs none. */
  entries: list(struct({ number: count, change })),
};
export type Batch = Struct<typeof batchFields>;
export type BatchEntry = Batch['entries'][number];

export const outcome = struct({
  /** `withheld`: it was not tried, because of an earlier change. */
  status: oneOf('done', 'refused', 'withheld'),
  /** Why it was refused, as the status of a reply. */
  error: u16,
  /** The ledger shows that an earlier batch had begun the change. */
  isRepeat: bool,
  /** The file as the change left it. Outside a journal, only its identity. */
  left: fileVersion,
  copied: u32,
  /** A new directory was still empty once the server watched it. */
  isEmpty: bool,
  // Positions in the reply's `files`: of the file, of the directories of `at` and `to`, and of what `to` led to.
  file: optional(u16),
  dir: optional(u16),
  newDir: optional(u16),
  displaced: optional(u16),
});
export type Outcome = Value<typeof outcome>;

export const WITHHELD: Outcome = {
  status: 'withheld',
  error: 0,
  isRepeat: false,
  left: NO_FILE,
  copied: 0,
  isEmpty: false,
  file: undefined,
  dir: undefined,
  newDir: undefined,
  displaced: undefined,
};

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
 * Whether the error is a halt, such as a full disk, which withholds the whole backlog. Any later change may depend on
 * the failed one in ways that no file system sees, as git's refs depend on its objects.
 */
export const haltsJournal = (code: ErrorCode): boolean => !ABOUT_ONE_FILE.has(code);

/** The outcomes of the first of `unanswered` changes of a journal. After a halt, all the others are withheld. */
export function withHalt(answered: Outcome[], unanswered: number): Outcome[] {
  const halt = answered.findIndex(
    ({ status, error }) => status === 'refused' && haltsJournal(errorOfStatus(error).code),
  );
  return halt < 0
    ? answered
    : Array.from({ length: unanswered }, (_, at) => (at <= halt && answered[at]) || WITHHELD);
}
