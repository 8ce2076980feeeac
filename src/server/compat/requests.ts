// Clients before 0.3.0 have an operation for each kind of change, and `deliver` for a journal's. Each such request
// becomes a batch here, and the batch's reply becomes theirs.
import {
  type Batch,
  type Change,
  type ChangeKind,
  type FileRef,
  type PlaceRef,
  isRepeatable,
} from '../../protocol/changes';
import { type Ticket, numberOfTicket } from '../../protocol/claims';
import { FsError } from '../../protocol/errors';
import type { OperationName, Reply, Request } from '../../protocol/operations';
import { changeOfStep } from '../../protocol/steps';
import { type Attr, OpenFlag, type Target, WriteFlag } from '../../protocol/structs';

const fileOf = (target: Target): FileRef => ({ after: 0, expects: undefined, ...target });
const byHandle = (handle: number): FileRef => fileOf({ handle, path: '', ino: 0n, generation: 0 });
const placeOf = (dir: Target, name: string): PlaceRef => ({ dir: fileOf(dir), name, expects: undefined });

const newFile = <R extends Request<'unlink'>>({ dir, name, ...fields }: R) => ({
  at: placeOf(dir, name),
  time: undefined,
  ...fields,
});

/** The operations that only the executor answers. An `open` goes there too if it truncates. */
export type ChangeOperation =
  Exclude<ChangeKind, 'skip' | 'hold' | 'open'> | 'deliver' | 'change' | 'sketchedChange';

const CHANGES: { [N in OperationName]?: (request: Request<N>) => Change | undefined } = {
  create(request) {
    if (request.handle === 0) throw new FsError('EINVAL');
    return { kind: 'create', ...newFile(request) };
  },
  mkdir: (request) => ({ kind: 'mkdir', ...newFile(request) }),
  mknod: (request) => ({ kind: 'mknod', ...newFile(request) }),
  symlink: (request) => ({ kind: 'symlink', ...newFile(request) }),
  link: ({ dir, name, target }) => ({ kind: 'link', file: fileOf(target), at: placeOf(dir, name) }),
  unlink: ({ dir, name }) => ({ kind: 'unlink', at: placeOf(dir, name) }),
  rmdir: ({ dir, name }) => ({ kind: 'rmdir', at: placeOf(dir, name) }),
  rename: ({ dir, name, newDir, newName, flags }) => ({
    kind: 'rename',
    at: placeOf(dir, name),
    to: placeOf(newDir, newName),
    flags,
  }),
  open: ({ target, handle, flags }) =>
    flags & OpenFlag.truncate
      ? { kind: 'open', file: fileOf(target), time: undefined, handle, flags }
      : undefined,
  write: ({ handle, offset, flags, data }) => ({
    kind: 'write',
    file: byHandle(handle),
    time: undefined,
    offset,
    isAppend: (flags & WriteFlag.append) !== 0,
    data,
  }),
  allocate: ({ handle, ...range }) => ({
    kind: 'allocate',
    file: byHandle(handle),
    time: undefined,
    ...range,
  }),
  copy: ({ handle, from, fromOffset, ...range }) => ({
    kind: 'copy',
    file: byHandle(handle),
    time: undefined,
    source: byHandle(from),
    sourceOffset: fromOffset,
    ...range,
  }),
  setattr: ({ target, ...wanted }) => ({ kind: 'setattr', file: fileOf(target), ...wanted }),
  setXattr: ({ target, name, flags, value }) => ({
    kind: 'setXattr',
    file: fileOf(target),
    name,
    flags,
    data: value,
  }),
  removeXattr: ({ target, name }) => ({ kind: 'removeXattr', file: fileOf(target), name }),
};

function batchOfSteps({ journal, first, settled, steps }: Request<'deliver'>): Batch {
  const entries = steps.map((step, index) => {
    const change = changeOfStep(step);
    if (!change) throw new FsError('EINVAL');
    return { number: first + index, change };
  });
  if (first === 0 || journal === '') throw new FsError('EINVAL');
  return { journal, settled, isRepeat: false, mendsPaths: false, entries };
}

/** Undefined for a request that changes no exported file. */
export function batchOf<N extends OperationName>(
  name: N,
  request: Request<N>,
  ticket?: Ticket,
): Batch | undefined {
  if (name === 'change' || name === 'sketchedChange') return request as Batch;
  if (name === 'deliver') return batchOfSteps(request as Request<'deliver'>);
  const change = CHANGES[name]?.(request);
  if (!change) return undefined;
  const number = ticket && !isRepeatable(change) ? numberOfTicket(ticket) : 0;
  const isRepeat = ticket?.isRepeat === true;
  return { journal: '', settled: 0, isRepeat, mendsPaths: false, entries: [{ number, change }] };
}

function receiptsOf({ outcomes, files }: Reply<'change'>): Reply<'deliver'> {
  const receipts = outcomes.map(({ status, error, isRepeat, left, isEmpty, file }) => {
    const ttl = isEmpty && file !== undefined ? (files[file]?.ttl ?? 0) : 0;
    return { outcome: status, error, repeated: isRepeat, ttl, left };
  });
  return { receipts, files: files.filter((attr) => attr !== undefined) };
}

/** The result has the fields of all these operations' replies, and each one's codec takes its own. */
export function replyOf(name: OperationName, reply: Reply<'change'>): object {
  if (name === 'change' || name === 'sketchedChange') return reply;
  if (name === 'deliver') return receiptsOf(reply);
  const { file, dir, newDir, displaced, isEmpty, copied } = reply.outcomes[0] ?? {};
  const at = (position: number | undefined): Attr | undefined => reply.files[position ?? -1];
  const [dirAttr, newDirAttr] = [at(dir), at(newDir)];
  // The file of a repeated removal can no longer be described, so its directory stands in.
  const attr = at(file) ?? (name === 'unlink' || name === 'rmdir' ? dirAttr : undefined);
  if (!attr) throw new FsError('EIO');
  const directories = { dirAttr, ttl: dirAttr?.ttl, newDirAttr, newTtl: newDirAttr?.ttl };
  return { attr, ...directories, displaced: at(displaced), empty: isEmpty, copied, data: Buffer.alloc(0) };
}

/** An old client takes any error but a full disk for a refusal, so a postponed delivery gets an empty reply. */
export const replyWhilePostponed = (name: OperationName): Reply<'deliver'> | undefined =>
  name === 'deliver' ? { receipts: [], files: [] } : undefined;
