// This folder owns what travels between client and server, and does no I/O. This file is the one table of
// operations: codecs, types, dispatch and the read-only check all derive from it.
//
// The trade-off: fields go by position, which is small and fast. So they can only ever be appended.
import { batchFields, newTime, outcome } from './changes';
import {
  type Codec,
  type Fields,
  type Struct,
  type Value,
  appended,
  blob,
  bool,
  bytes,
  count,
  list,
  oneOf,
  optional,
  rest,
  struct,
  u16,
  u32,
  u64,
  u8,
} from './codec';
import { identity } from './identity';
import { sketch, upload, verdict } from './sketches';
import { receipt, step } from './steps';
import { OpenFlag, WriteFlag, attr, owner, target } from './structs';

/** `rewrite` changes something but may be done twice; `once` must never be. */
export type Effect = 'none' | 'rewrite' | 'once';

export interface Operation<Request, Reply, E extends Effect = Effect> {
  code: number;
  request: Codec<Request>;
  reply: Codec<Reply>;
  effect(request: Request): E;
}

function operation<Request extends Fields, Reply extends Fields, E extends Effect>(
  code: number,
  effect: E | ((request: Struct<Request>) => E),
  request: Request,
  reply: Reply,
): Operation<Struct<Request>, Struct<Reply>, E> {
  return {
    code,
    request: struct(request),
    reply: struct(reply),
    effect: typeof effect === 'string' ? () => effect : effect,
  };
}

const inDirectory = { dir: target, name: bytes };
/** `ttl` is how long the client may trust the name, present or absent. */
const named = { ttl: u16, dirAttr: attr, attr };
/** The mode before the umask, which a default ACL overrides. */
const unmaskedMode = appended(u16);
const listEntry = struct({ name: bytes, ino: u64, type: u16, attr: optional(attr) });
const wholeFile = struct({ attr, data: blob });
const lockType = oneOf('unlock', 'read', 'write');
const lockRange = { type: lockType, start: u64, end: u64 };
const batchReply = { outcomes: list(outcome), files: list(optional(attr)) };
const usage = {
  blockSize: u32,
  blocks: count,
  blocksFree: count,
  blocksAvailable: count,
  files: count,
  filesFree: count,
};

export const OPERATIONS = {
  lookup: operation(1, 'none', { ...inDirectory, hold: bool }, { ttl: u16, attr: optional(attr) }),
  getattr: operation(2, 'none', { target }, { attr }),
  list: operation(
    3,
    'none',
    { dir: target, cursor: u32, resume: bool, limit: u16, ahead: appended(bool) },
    { ttl: u16, dirAttr: attr, done: bool, entries: list(listEntry) },
  ),
  statfs: operation(4, 'none', { target }, usage),
  open: operation(
    5,
    ({ flags }) => (flags & (OpenFlag.write | OpenFlag.truncate) ? 'rewrite' : 'none'),
    { target, handle: u32, flags: u8, readLength: u32, unless: appended(bytes) },
    { attr, data: rest },
  ),
  create: operation(
    6,
    // A second try could not open what the first made with such a mode.
    ({ flags, mode }) => (flags & OpenFlag.exclusive || (mode & 0o600) !== 0o600 ? 'once' : 'rewrite'),
    { ...inDirectory, handle: u32, flags: u8, mode: u16, owner: optional(owner), unmaskedMode },
    named,
  ),
  read: operation(7, 'none', { handle: u32, offset: count, length: u32 }, { data: rest }),
  write: operation(
    8,
    ({ flags }) => (flags & WriteFlag.append ? 'once' : 'rewrite'),
    { handle: u32, offset: count, flags: u8, data: rest },
    { attr },
  ),
  close: operation(9, 'none', { handle: u32 }, {}),
  fsync: operation(10, 'none', { target, dataOnly: bool }, {}),
  setattr: operation(
    11,
    'rewrite',
    {
      target,
      mode: optional(u16),
      uid: optional(u32),
      gid: optional(u32),
      size: optional(count),
      atime: newTime,
      mtime: newTime,
    },
    { attr },
  ),
  mkdir: operation(
    12,
    'once',
    { ...inDirectory, mode: u16, owner: optional(owner), unmaskedMode },
    { ...named, empty: bool },
  ),
  mknod: operation(
    13,
    'once',
    { ...inDirectory, mode: u16, rdev: u32, owner: optional(owner), unmaskedMode },
    named,
  ),
  symlink: operation(14, 'once', { ...inDirectory, link: bytes, owner: optional(owner) }, named),
  link: operation(15, 'once', { ...inDirectory, target }, named),
  unlink: operation(16, 'once', inDirectory, named),
  rmdir: operation(17, 'once', inDirectory, named),
  rename: operation(
    18,
    'once',
    { ...inDirectory, newDir: target, newName: bytes, flags: u8 },
    { ...named, newTtl: u16, newDirAttr: attr, displaced: optional(attr) },
  ),
  allocate: operation(19, 'rewrite', { handle: u32, flags: u8, offset: count, length: count }, { attr }),
  seek: operation(20, 'none', { handle: u32, offset: count, find: oneOf('data', 'hole') }, { offset: count }),
  copy: operation(
    21,
    'rewrite',
    { from: u32, fromOffset: count, handle: u32, offset: count, length: u32 },
    { copied: u32, attr },
  ),
  getXattr: operation(22, 'none', { target, name: bytes }, { value: rest }),
  listXattrs: operation(23, 'none', { target }, { names: list(bytes) }),
  setXattr: operation(
    24,
    ({ flags }) => (flags === 0 ? 'rewrite' : 'once'),
    { target, name: bytes, flags: u8, value: rest },
    { attr },
  ),
  removeXattr: operation(25, 'once', { target, name: bytes }, { attr }),
  lock: operation(26, 'none', { handle: u32, owner: u64, ...lockRange, waitMs: u16 }, { attr }),
  testLock: operation(
    27,
    'none',
    { handle: u32, owner: u64, ...lockRange },
    { ...lockRange, owner: optional(u64) },
  ),
  flock: operation(28, 'none', { handle: u32, type: lockType, waitMs: u16 }, { attr }),
  pauseWriting: operation(29, 'none', { handle: u32 }, {}),
  reread: operation(
    30,
    'none',
    { handle: u32, offset: count, length: u32, unless: bytes },
    { same: bool, data: rest },
  ),
  deliver: operation(
    31,
    'rewrite',
    { journal: bytes, first: count, settled: count, steps: list(step) },
    { receipts: list(receipt), files: list(attr) },
  ),
  endJournal: operation(32, 'rewrite', { journal: bytes }, {}),
  room: operation(33, 'none', { target }, { ...usage, isReadOnly: bool, timeMs: count }),
  pin: operation(
    34,
    'none',
    { dirs: list(identity), keep: bool, isForCopy: appended(bool) },
    { watched: list(bool) },
  ),
  claim: operation(35, 'rewrite', { ledger: bytes, epoch: count, isNew: bool }, {}),
  forgetClient: operation(36, 'rewrite', { client: bytes }, {}),
  change: operation(37, 'rewrite', batchFields, batchReply),
  fetch: operation(
    38,
    'none',
    { files: list(struct({ target, unless: bytes })) },
    { files: list(optional(wholeFile)) },
  ),
  survey: operation(
    39,
    'none',
    { files: list(struct({ target, digest: bytes })) },
    { files: list(struct({ isSame: bool, ttl: u16 })) },
  ),
  syncDisk: operation(40, 'none', { target }, {}),
  sketch: operation(
    41,
    'none',
    { handle: u32, offset: count, length: u32, unless: bytes },
    { same: bool, tookMicroseconds: u32, parts: sketch },
  ),
  /** `omitted` says for each change how many bytes of data the sketch stands for. */
  sketchedChange: operation(42, 'rewrite', { upload, omitted: list(u32), ...batchFields }, batchReply),
  probe: operation(43, 'none', { upload }, { verdict }),
  /** `padding` only lets the server measure the link. */
  keep: operation(
    44,
    ({ keep }) => (keep ? 'rewrite' : 'none'),
    { target, keep: bool, padding: blob },
    { verdict },
  ),
};

export type OperationName = keyof typeof OPERATIONS;
export type Request<N extends OperationName> = Value<(typeof OPERATIONS)[N]['request']>;
export type Reply<N extends OperationName> = Value<(typeof OPERATIONS)[N]['reply']>;
/** The operations that can be used without changing anything. */
export type QueryName = {
  [N in OperationName]: 'none' extends ReturnType<(typeof OPERATIONS)[N]['effect']> ? N : never;
}[OperationName];
export type ListEntry = Value<typeof listEntry>;
export type LockType = Value<typeof lockType>;

export const operationNamed = <N extends OperationName>(name: N): Operation<Request<N>, Reply<N>> =>
  OPERATIONS[name] as unknown as Operation<Request<N>, Reply<N>>;

export const OPERATION_NAMES: ReadonlyMap<number, OperationName> = new Map(
  Object.entries(OPERATIONS).map(([name, { code }]) => [code, name as OperationName]),
);

/** The body of an error reply. */
export const empty = struct({});
