// Generators for every message, written apart from the codecs so that they check them.
import fc from 'fast-check';

const record = (fields) => fc.record(fields, { noNullPrototype: true });
const optional = (value) => fc.option(value, { nil: undefined });
const list = (value) => fc.array(value, { maxLength: 3 });
const unsigned = (bits) => fc.integer({ min: 0, max: 2 ** bits - 1 });

const [u8, u16, u32] = [8, 16, 32].map(unsigned);
const u64 = fc.bigInt({ min: 0n, max: 2n ** 64n - 1n });
const count = fc.maxSafeNat();
const bool = fc.boolean();
const data = fc.uint8Array({ maxLength: 40 }).map((array) => Buffer.from(array));
const bytes = data.map((buffer) => buffer.toString('latin1'));
const text = fc.string({ unit: 'grapheme' });
const time = record({
  seconds: fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n }),
  nanoseconds: fc.integer({ min: 0, max: 999_999_999 }),
});

const attr = record({
  ino: u64,
  generation: u32,
  mode: u16,
  flags: u8,
  nlink: u32,
  uid: u32,
  gid: u32,
  rdev: u32,
  size: count,
  blocks: count,
  atime: time,
  mtime: time,
  ctime: time,
  link: bytes,
  ttl: u16,
  btime: optional(time),
  accessAcl: optional(bytes),
  defaultAcl: optional(bytes),
});
const target = record({ handle: u32, path: bytes, ino: u64, generation: u32 });
const owner = optional(record({ uid: u32, gid: u32 }));
const newTime = record({ set: fc.constantFrom('keep', 'now', 'given'), time });
const type = fc.constantFrom('unlock', 'read', 'write');
const range = { type, start: u64, end: u64 };
const place = { dir: target, name: bytes };
const named = { ttl: u16, dirAttr: attr, attr };
const entry = record({ name: bytes, ino: u64, type: u16, attr: optional(attr) });
const usage = { blocks: count, blocksFree: count, blocksAvailable: count, files: count, filesFree: count };
const newAttributes = { mode: optional(u16), uid: optional(u32), gid: optional(u32), size: optional(count) };
const version = { ino: u64, generation: u32, size: count, mtime: time };
const expected = record({ after: count, ...version });
const stepPlace = record({ path: bytes, dir: expected, name: bytes });
const step = record({
  kind: fc.constantFrom(...'create mkdir symlink link rename unlink rmdir write append setattr'.split(' ')),
  at: stepPlace,
  file: optional(expected),
  to: optional(stepPlace),
  replaced: optional(expected),
  ...newAttributes,
  atime: optional(time),
  mtime: optional(time),
  offset: count,
  data,
});
const outcome = fc.constantFrom('done', 'refused', 'withheld');
const receipt = record({ outcome, error: u16, repeated: bool, ttl: u16, left: record(version) });

const fileRef = record({
  handle: u32,
  path: bytes,
  ino: u64,
  generation: u32,
  after: count,
  expects: optional(record({ size: count, mtime: time })),
});
const at = record({ dir: fileRef, name: bytes, expects: optional(expected) });
const ofFile = { file: fileRef, time: optional(time) };
const ofNewFile = { at, owner, time: optional(time) };
const modes = { mode: u16, unmaskedMode: optional(u16) };
export const changes = Object.entries({
  skip: {},
  create: { ...ofNewFile, ...modes, flags: u8, handle: u32 },
  mkdir: { ...ofNewFile, ...modes },
  mknod: { ...ofNewFile, ...modes, rdev: u32 },
  symlink: { ...ofNewFile, link: bytes },
  link: { file: fileRef, at },
  rename: { at, to: at, flags: u8 },
  unlink: { at },
  rmdir: { at },
  open: { ...ofFile, flags: u8, handle: u32 },
  write: { ...ofFile, offset: count, isAppend: bool, data },
  allocate: { ...ofFile, offset: count, length: count, flags: u8 },
  copy: { ...ofFile, offset: count, length: u32, source: fileRef, sourceOffset: count },
  setattr: { file: fileRef, ...newAttributes, atime: newTime, mtime: newTime },
  setXattr: { file: fileRef, name: bytes, flags: u8, data },
  removeXattr: { file: fileRef, name: bytes },
  hold: { file: fileRef, handle: u32 },
}).map(([kind, fields]) => record({ kind: fc.constant(kind), ...fields }));
const positions = {
  file: optional(u16),
  dir: optional(u16),
  newDir: optional(u16),
  displaced: optional(u16),
};
const changeOutcome = record({
  status: outcome,
  error: u16,
  isRepeat: bool,
  left: record(version),
  copied: u32,
  isEmpty: bool,
  ...positions,
});

const operation = (request, reply) => ({ request: record(request), reply: record(reply) });

const identity = record({ ino: u64, generation: u32 });

const parts = list(record({ offset: count, length: u16, digest: bytes, mark: u32, markAt: u16 }));
const upload = record({ serial: u32, path: bytes, suggestions: list(target), parts });
const verdict = record({ outlook: fc.constantFrom('good', 'poor', 'hopeless'), pauseMs: u16 });
const batch = {
  journal: bytes,
  settled: count,
  isRepeat: bool,
  mendsPaths: bool,
  entries: list(record({ number: count, change: fc.oneof(...changes) })),
};
const batchReply = { outcomes: list(changeOutcome), files: list(optional(attr)) };

export const operations = {
  lookup: operation({ ...place, hold: bool }, { ttl: u16, attr: optional(attr) }),
  getattr: operation({ target }, { attr }),
  list: operation(
    { dir: target, cursor: u32, resume: bool, limit: u16, ahead: bool },
    { ttl: u16, dirAttr: attr, done: bool, entries: list(entry) },
  ),
  statfs: operation({ target }, { blockSize: u32, ...usage }),
  open: operation({ target, handle: u32, flags: u8, readLength: u32, unless: bytes }, { attr, data }),
  create: operation({ ...place, handle: u32, flags: u8, mode: u16, owner, unmaskedMode: u16 }, named),
  read: operation({ handle: u32, offset: count, length: u32 }, { data }),
  write: operation({ handle: u32, offset: count, flags: u8, data }, { attr }),
  close: operation({ handle: u32 }, {}),
  fsync: operation({ target, dataOnly: bool }, {}),
  setattr: operation({ target, ...newAttributes, atime: newTime, mtime: newTime }, { attr }),
  mkdir: operation({ ...place, mode: u16, owner, unmaskedMode: u16 }, { ...named, empty: bool }),
  mknod: operation({ ...place, mode: u16, rdev: u32, owner, unmaskedMode: u16 }, named),
  symlink: operation({ ...place, link: bytes, owner }, named),
  link: operation({ ...place, target }, named),
  unlink: operation(place, named),
  rmdir: operation(place, named),
  rename: operation(
    { ...place, newDir: target, newName: bytes, flags: u8 },
    { ...named, newTtl: u16, newDirAttr: attr, displaced: optional(attr) },
  ),
  allocate: operation({ handle: u32, flags: u8, offset: count, length: count }, { attr }),
  seek: operation({ handle: u32, offset: count, find: fc.constantFrom('data', 'hole') }, { offset: count }),
  copy: operation(
    { from: u32, fromOffset: count, handle: u32, offset: count, length: u32 },
    { copied: u32, attr },
  ),
  getXattr: operation({ target, name: bytes }, { value: data }),
  listXattrs: operation({ target }, { names: list(bytes) }),
  setXattr: operation({ target, name: bytes, flags: u8, value: data }, { attr }),
  removeXattr: operation({ target, name: bytes }, { attr }),
  lock: operation({ handle: u32, owner: u64, ...range, waitMs: u16 }, { attr }),
  testLock: operation({ handle: u32, owner: u64, ...range }, { ...range, owner: optional(u64) }),
  flock: operation({ handle: u32, type, waitMs: u16 }, { attr }),
  pauseWriting: operation({ handle: u32 }, {}),
  reread: operation({ handle: u32, offset: count, length: u32, unless: bytes }, { same: bool, data }),
  deliver: operation(
    { journal: bytes, first: count, settled: count, steps: list(step) },
    { receipts: list(receipt), files: list(attr) },
  ),
  endJournal: operation({ journal: bytes }, {}),
  room: operation({ target }, { blockSize: u32, ...usage, isReadOnly: bool, timeMs: count }),
  pin: operation({ dirs: list(identity), keep: bool, isForCopy: bool }, { watched: list(bool) }),
  survey: operation(
    { files: list(record({ target, digest: bytes })) },
    { files: list(record({ isSame: bool, ttl: u16 })) },
  ),
  syncDisk: operation({ target }, {}),
  claim: operation({ ledger: bytes, epoch: count, isNew: bool }, {}),
  forgetClient: operation({ client: bytes }, {}),
  fetch: operation(
    { files: list(record({ target, unless: bytes })) },
    { files: list(optional(record({ attr, data }))) },
  ),
  change: operation(batch, batchReply),
  sketch: operation(
    { handle: u32, offset: count, length: u32, unless: bytes },
    { same: bool, tookMicroseconds: u32, parts },
  ),
  sketchedChange: operation({ upload, omitted: list(u32), ...batch }, batchReply),
  probe: operation({ upload }, { verdict }),
  keep: operation({ target, keep: bool, padding: data }, { verdict }),
};

const state = fc.constantFrom('unknown', 'absent', 'present');
const kind = fc.constantFrom(
  'created',
  'modified',
  'closed',
  'attributes',
  'deleted',
  'movedFrom',
  'movedTo',
);

export const messages = {
  changes: record({
    changes: list(record({ dirIno: u64, name: bytes, state, modified: bool, attr: optional(attr) })),
  }),
  reset: record({}),
  mode: record({ readWrite: bool, isReader: bool }),
  closing: record({ synced: bool }),
  locksLost: record({ handles: list(u32) }),
  events: record({
    events: list(record({ dir: identity, name: bytes, kind, isDirectory: bool, cookie: u32 })),
  }),
  hello: record({
    minVersion: u16,
    maxVersion: u16,
    features: u32,
    token: bytes,
    received: count,
    release: optional(text),
  }),
  welcome: record({
    version: u16,
    features: u32,
    release: text,
    token: bytes,
    route: u16,
    resumed: bool,
    lastRequestId: count,
    readWrite: bool,
    uid: u32,
    gid: u32,
    bootId: bytes,
    isReader: bool,
  }),
  refusal: record({ reason: text }),
  heartbeat: record({ received: count, stamp: count }),
  goodbye: record({}),
  join: record({ hostName: text }),
  joined: record({ key: bytes, device: text, hostName: text }),
  inquiry: record({}),
  introduction: record({ files: text, place: text, instance: text, cluster: text }),
  missing: record({ request: count, parts: list(u16), verdict }),
  supply: record({ request: count, isWithdrawn: bool, data }),
};
