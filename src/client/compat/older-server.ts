// A server before 0.3.0 has an operation for each kind of change, and `deliver` for a journal's. A batch becomes
// one such request here, and the reply becomes the batch's.
import { basename, dirname } from 'node:path/posix';
import {
  type Batch,
  type Change,
  type FileRef,
  NO_FILE,
  type NewTime,
  type Occupant,
  type PlaceRef,
  VACANT,
  WITHHELD,
} from '../../protocol/changes';
import { type Ticket, ticketOfNumber } from '../../protocol/claims';
import type { Time } from '../../protocol/codec';
import { invariant } from '../../protocol/invariants';
import type { OperationName, Reply, Request } from '../../protocol/operations';
import type { Step, StepPlace } from '../../protocol/steps';
import { WriteFlag } from '../../protocol/structs';

export interface OlderRequest {
  name: OperationName;
  request: Request<OperationName>;
  ticket: Ticket | undefined;
  toReply: (reply: Reply<OperationName>) => Reply<'change'>;
}

/** The fields of all those operations' replies. */
type AnyReply = Partial<Reply<'rename'> & Reply<'mkdir'> & Reply<'copy'>>;

const NOWHERE: StepPlace = { path: '', dir: VACANT, name: '' };
/** A step that expects no directory is withheld. */
const WITHHELD_STEP: Step = {
  kind: 'setattr',
  at: NOWHERE,
  file: VACANT,
  to: undefined,
  replaced: undefined,
  mode: undefined,
  uid: undefined,
  gid: undefined,
  size: undefined,
  atime: undefined,
  mtime: undefined,
  offset: 0,
  data: Buffer.alloc(0),
};

const occupantOf = ({ after, ino, generation, expects }: FileRef): Occupant => ({
  ...NO_FILE,
  ...expects,
  after,
  ino,
  generation,
});

const stepPlaceOf = ({ dir, name }: PlaceRef): StepPlace => ({ path: dir.path, dir: occupantOf(dir), name });

const givenTime = ({ set, time }: NewTime): Time | undefined => (set === 'given' ? time : undefined);

function stepOnFile(file: FileRef, dir = VACANT): Step {
  const at = { path: file.path.includes('/') ? dirname(file.path) : '', dir, name: basename(file.path) };
  return { ...WITHHELD_STEP, at, file: occupantOf(file) };
}

function stepOf(change: Change, parent: Occupant | undefined): Step {
  switch (change.kind) {
    case 'create':
    case 'mkdir':
    case 'symlink': {
      const { kind, at, owner, time } = change;
      const [mode, link] = kind === 'symlink' ? [0o777, change.link] : [change.mode, ''];
      const made = { kind, at: stepPlaceOf(at), file: undefined, mode, atime: time, mtime: time };
      return { ...WITHHELD_STEP, ...made, ...owner, data: Buffer.from(link, 'latin1') };
    }
    case 'unlink':
    case 'rmdir':
      return { ...WITHHELD_STEP, kind: change.kind, at: stepPlaceOf(change.at), file: change.at.expects };
    case 'rename': {
      const { at, to } = change;
      const replaced = to.expects?.ino === 0n && to.expects.after === 0 ? undefined : to.expects;
      const places = { at: stepPlaceOf(at), to: stepPlaceOf(to) };
      return { ...WITHHELD_STEP, kind: 'rename', ...places, file: at.expects, replaced };
    }
    case 'link':
      return { ...stepOnFile(change.file, parent), kind: 'link', to: stepPlaceOf(change.at) };
    case 'write': {
      const { file, isAppend, offset, data, time: mtime } = change;
      return { ...stepOnFile(file, parent), kind: isAppend ? 'append' : 'write', offset, data, mtime };
    }
    case 'setattr': {
      const { file, mode, uid, gid, size } = change;
      const times = { atime: givenTime(change.atime), mtime: givenTime(change.mtime) };
      return { ...stepOnFile(file, parent), mode, uid, gid, size, ...times };
    }
    default:
      return WITHHELD_STEP;
  }
}

function replyOfReceipts({ receipts, files: described }: Reply<'deliver'>): Reply<'change'> {
  const files = [...described];
  const outcomes = receipts.map(({ outcome: status, error, repeated: isRepeat, ttl, left }) => {
    const outcome = { ...WITHHELD, status, error, isRepeat, left };
    const file = ttl === 0 ? -1 : files.findIndex(({ ino }) => ino === left.ino);
    const dir = files[file];
    if (!dir) return outcome;
    files[file] = { ...dir, ttl };
    return { ...outcome, isEmpty: true, file };
  });
  return { outcomes, files };
}

/** An operation's codec takes only its own fields, so each request is the change with a few more. */
function requestOf(change: Change): object {
  const place = 'at' in change && { dir: change.at.dir, name: change.at.name };
  const file = 'file' in change && { target: change.file, handle: change.file.handle };
  const request = { ...file, ...change, ...place };
  if (change.kind === 'rename') return { ...request, newDir: change.to.dir, newName: change.to.name };
  if (change.kind === 'open') return { ...request, readLength: 0 };
  if (change.kind === 'write') return { ...request, flags: change.isAppend ? WriteFlag.append : 0 };
  if (change.kind === 'copy')
    return { ...request, from: change.source.handle, fromOffset: change.sourceOffset };
  return change.kind === 'setXattr' ? { ...request, value: change.data } : request;
}

function replyOfOperation({ kind }: Change, reply: AnyReply): Reply<'change'> {
  const { attr, dirAttr, ttl = 0, newDirAttr, newTtl = 0, displaced, empty = false, copied = 0 } = reply;
  // In the reply to a repeated removal, the directory stands in for the file.
  const file = (kind === 'unlink' || kind === 'rmdir') && attr?.ino === dirAttr?.ino ? undefined : attr;
  const files = [
    file,
    dirAttr && { ...dirAttr, ttl },
    newDirAttr && { ...newDirAttr, ttl: newTtl },
    displaced,
  ];
  const positions = { file: 0, dir: 1, newDir: 2, displaced: 3 };
  return { outcomes: [{ ...WITHHELD, status: 'done', isEmpty: empty, copied, ...positions }], files };
}

export function olderRequestFor(batch: Batch, parents: (Occupant | undefined)[]): OlderRequest {
  const { journal, settled, isRepeat, entries } = batch;
  const [first] = entries;
  if (journal !== '') {
    const steps = entries.map(({ change }, index) => stepOf(change, parents[index]));
    const request = { journal, first: first?.number ?? settled + 1, settled, steps };
    const toReply = (reply: unknown): Reply<'change'> => replyOfReceipts(reply as Reply<'deliver'>);
    return { name: 'deliver', request, ticket: undefined, toReply };
  }
  const change = entries.length === 1 ? first?.change : undefined;
  invariant(
    change && change.kind !== 'skip' && change.kind !== 'hold',
    'a server is sent only what it knows',
  );
  return {
    name: change.kind,
    request: requestOf(change) as Request<OperationName>,
    ticket: first?.number ? ticketOfNumber(first.number, isRepeat) : undefined,
    toReply: (reply) => replyOfOperation(change, reply as AnyReply),
  };
}
