// One request for each operation that succeeds on a writable export, for tests to spoil or refuse.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { CHANGE_KINDS, KEEP_TIME } from '../../../dist/protocol/changes.js';
import { OPERATIONS } from '../../../dist/protocol/operations.js';
import { FileType, LOCK_TO_END, OpenFlag } from '../../../dist/protocol/structs.js';
import { at, held } from '../../support/raw-client.mjs';

/** The handle that `openSampleFile` opens, and one that is free. */
export const [OPEN, FREE] = [1, 2];

/** Each directory has a journal of its own. */
export const journalOf = (dir) => dir.padStart(16).slice(-16);

const mkdirStep = (path, { ino, generation }) => ({
  kind: 'mkdir',
  at: {
    path,
    dir: { after: 0, ino, generation, size: 0, mtime: { seconds: 0n, nanoseconds: 0 } },
    name: 'new',
  },
  mode: 0o755,
  offset: 0,
  data: Buffer.alloc(0),
});

/** Makes what the samples expect, in the directory `dir` beneath the working directory of `sys`. */
export async function makeSampleFiles(sys, dir) {
  await sys.mkdir(dir, 0o755);
  await sys.mkdir(`${dir}/empty`, 0o755);
  await sys.writeFile(`${dir}/file`, 'contents');
  await sys.setxattr(`${dir}/file`, 'user.note', 'text');
}

export const openSampleFile = (client, dir) =>
  client.call('open', { target: at(`${dir}/file`), handle: OPEN, flags: OpenFlag.read | OpenFlag.write });

export const fileRef = (target) => ({ ...target, after: 0 });

export const batchOf = (...changes) => ({ entries: changes.map((change) => ({ number: 0, change })) });

/** One of each kind that does anything, for a batch. */
export function sampleChanges(path) {
  const [file, open] = [fileRef(at(`${path}/file`)), fileRef(held(OPEN))];
  const named = (name) => ({ dir: fileRef(at(path)), name });
  const [mode, data] = [0o755, Buffer.from('text')];
  const samples = {
    create: { at: named('new'), mode, flags: OpenFlag.write, handle: FREE },
    mkdir: { at: named('new'), mode },
    mknod: { at: named('new'), mode: FileType.fifo | mode, rdev: 0 },
    symlink: { at: named('new'), link: 'file' },
    link: { file, at: named('new') },
    rename: { at: named('file'), to: named('new'), flags: 0 },
    unlink: { at: named('file') },
    rmdir: { at: named('empty') },
    open: { file, flags: OpenFlag.write | OpenFlag.truncate, handle: FREE },
    write: { file, offset: 0, isAppend: false, data },
    allocate: { file: open, offset: 0, length: 8192, flags: 0 },
    copy: { file: open, offset: 100, length: 4, source: file, sourceOffset: 0 },
    setattr: { file, mode: 0o600, atime: KEEP_TIME, mtime: KEEP_TIME },
    setXattr: { file, name: 'user.new', flags: 0, data },
    removeXattr: { file, name: 'user.note' },
    hold: { file, handle: FREE },
  };
  assert.deepEqual(['skip', ...Object.keys(samples)], CHANGE_KINDS, 'each kind of change needs a sample');
  return Object.fromEntries(Object.entries(samples).map(([kind, fields]) => [kind, { kind, ...fields }]));
}

/** A step is withheld unless it has its directory's `identity`. */
export function sampleRequests(path, identity = at(path)) {
  const [dir, target, handle] = [at(path), at(`${path}/file`), OPEN];
  const lock = { handle, type: 'read', end: LOCK_TO_END };
  const upload = { serial: 1, path: target.path, suggestions: [target], parts: [] };
  const samples = {
    lookup: { dir, name: 'file' },
    getattr: { target },
    list: { dir, cursor: FREE, limit: 100 },
    statfs: { target },
    open: { target, flags: OpenFlag.read, readLength: 100 },
    create: { dir, name: 'new', handle: FREE, flags: OpenFlag.write, mode: 0o644 },
    read: { handle, length: 100 },
    write: { handle, data: Buffer.from('changed') },
    close: { handle },
    fsync: { target },
    setattr: { target, mode: 0o600 },
    mkdir: { dir, name: 'new', mode: 0o755 },
    mknod: { dir, name: 'new', mode: FileType.fifo | 0o644 },
    symlink: { dir, name: 'new', link: 'file' },
    link: { dir, name: 'new', target },
    unlink: { dir, name: 'file' },
    rmdir: { dir, name: 'empty' },
    rename: { dir, name: 'file', newDir: dir, newName: 'new' },
    allocate: { handle, length: 8192 },
    seek: { handle, find: 'hole' },
    copy: { from: handle, handle, offset: 100, length: 4 },
    getXattr: { target, name: 'user.note' },
    listXattrs: { target },
    setXattr: { target, name: 'user.new', value: Buffer.from('text') },
    removeXattr: { target, name: 'user.note' },
    lock,
    testLock: lock,
    flock: { handle, type: 'read' },
    pauseWriting: { handle },
    reread: { handle, length: 100, unless: 'digest' },
    deliver: { journal: journalOf(path), first: 1, steps: [mkdirStep(path, identity)] },
    endJournal: { journal: journalOf(path) },
    room: { target },
    pin: { dirs: [identity], keep: true },
    claim: { ledger: randomBytes(16).toString('latin1'), epoch: 1, isNew: true },
    forgetClient: { client: journalOf(path).slice(0, 8) },
    change: batchOf(sampleChanges(path).mkdir),
    fetch: { files: [{ target, unless: '' }] },
    survey: { files: [{ target: dir, digest: '' }] },
    syncDisk: { target: dir },
    sketch: { handle, length: 100 },
    sketchedChange: { upload, ...batchOf(sampleChanges(path).write), omitted: [0] },
    probe: { upload },
    keep: { target, keep: true },
  };
  assert.deepEqual(
    Object.keys(samples).sort(),
    Object.keys(OPERATIONS).sort(),
    'each operation needs a sample',
  );
  return samples;
}

/** The errno's name, or 'success'. Anything else, such as a dropped connection, is thrown. */
export const outcomeOf = (call) =>
  call.then(
    () => 'success',
    (error) => error.code ?? Promise.reject(error),
  );

/** All that a request could change beneath `dir`. Looking moves access times, so they are left out. */
export async function stateOf(sys, dir) {
  const tree = await sys.snapshot(dir);
  for (const entry of Object.values(tree)) delete entry.atime;
  return tree;
}
