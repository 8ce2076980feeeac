// Runs one request. The read-only switch is checked here, from the table, for every operation.
import { withErrnoName } from '../../platform/libc';
import type { Log } from '../../platform/log';
import { FsError, errorCodeOf, statusOf } from '../../protocol/errors';
import { type EncodedFrame, encodeFrame } from '../../protocol/frame';
import { type OperationName, type Request, empty, operationNamed } from '../../protocol/operations';
import { looksLikeLock } from '../../protocol/steps';
import { refuseHiddenNames } from '../cluster/hidden-name';
import { locking } from '../locks/handlers';
import { type Call, type SessionHandlers, Withdrawn } from './call';
import { opening } from './opening';
import { transfers } from './transfers';

/** For requests that leave nothing open. */
async function onDisk(call: Call): Promise<EncodedFrame> {
  const answer = await call.answerOnDisk();
  if (answer.findings.kept) call.adopt(answer.findings.kept);
  return answer.frame();
}

const HANDLERS: SessionHandlers<OperationName> = {
  ...opening,
  ...transfers,
  ...locking,
  getattr: onDisk,
  statfs: onDisk,
  mkdir: onDisk,
  mknod: onDisk,
  symlink: onDisk,
  link: onDisk,
  unlink: onDisk,
  rmdir: onDisk,
  rename: onDisk,
  getXattr: onDisk,
  listXattrs: onDisk,
  setXattr: onDisk,
  removeXattr: onDisk,
  endJournal: onDisk,
  forgetClient: onDisk,
  room: onDisk,

  pin: ({ session }, { dirs, keep }) =>
    Promise.resolve({ watched: session.exported.watches.pin(session, dirs, keep) }),

  async claim(call, request) {
    await call.run('claim', request);
    call.session.claim = { ledger: request.ledger, epoch: request.epoch };
    return {};
  },

  async deliver(call) {
    const answer = await call.answerOnDisk();
    // The client ignores news of a name while a step on it is unanswered, and such news may have passed this.
    call.late ||= answer.passed;
    return answer.frame();
  },
};

const MAY_TAKE_LOCK = new Set<OperationName>(['create', 'mkdir', 'link', 'symlink']);

async function run<N extends OperationName>(name: N, call: Call): Promise<EncodedFrame> {
  const { frame, request, targets } = call.incoming;
  const { exported } = call.session;
  // A lookup finds nothing under that name.
  const names = name === 'lookup' ? [] : [request.name, request.newName];
  refuseHiddenNames(exported, [...targets.map(({ path }) => path), ...names]);
  const takesLockFile = MAY_TAKE_LOCK.has(name) && looksLikeLock(request.name ?? '');
  // Whoever takes a lock file must see what its last holder has changed.
  if (takesLockFile) await exported.changes.flush();
  call.checkWriteSwitch();
  const reply = await HANDLERS[name](call, request as Request<N>);
  // No watch sees what was changed through another server.
  const takesLock = (name === 'lock' || name === 'flock') && request.type !== 'unlock';
  if (exported.isInCluster && (takesLock || takesLockFile)) call.session.tellOfMissedChanges();
  if ('head' in reply) return reply;
  return encodeFrame(frame.type, frame.id, operationNamed(name).reply, reply, 0, call.session.features);
}

/** Undefined if the request was withdrawn. */
export async function dispatch(call: Call, log: Log): Promise<EncodedFrame | undefined> {
  const { name, refusal, frame } = call.incoming;
  try {
    if (name === undefined || refusal) throw refusal ?? new FsError('ENOSYS');
    return await run(name, call);
  } catch (error) {
    if (error instanceof Withdrawn) return undefined;
    const code = errorCodeOf(withErrnoName(error));
    if (code === undefined) log.error(`${name} failed unexpectedly: ${String(error)}`);
    // It may only mean that this server is cut off, and then the client should try another.
    await call.session.exported.confirmSeat();
    // The error may come of a change that the client has not heard of, and it should hear of that first.
    await call.session.exported.changes.flush();
    return encodeFrame(frame.type, frame.id, empty, {}, statusOf(code ?? 'EIO'));
  } finally {
    call.end();
  }
}
