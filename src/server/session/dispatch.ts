// Runs one request, once guard.ts has let it in. Whether it is a change comes from the table, for every operation.
import { withErrnoName } from '../../platform/libc';
import type { Log } from '../../platform/log';
import { FsError, errorCodeOf, statusOf } from '../../protocol/errors';
import { type EncodedFrame, encodeFrame } from '../../protocol/frame';
import {
  type OperationName,
  type Reply,
  type Request,
  empty,
  operationNamed,
} from '../../protocol/operations';
import { type ChangeOperation, replyWhilePostponed } from '../compat/requests';
import { locking } from '../locks/handlers';
import { type Call, type SessionHandlers, RequestAborted } from './call';
import { runBatch } from './changing';
import { opening } from './opening';
import { transfers } from './transfers';

type OtherOperation = Exclude<OperationName, ChangeOperation>;

/** For requests that leave nothing open. */
const onDisk = async (call: Call): Promise<EncodedFrame> => (await call.answerOnDisk()).frame();

const HANDLERS: SessionHandlers<OtherOperation> = {
  ...opening,
  ...transfers,
  ...locking,
  getattr: onDisk,
  statfs: onDisk,
  getXattr: onDisk,
  listXattrs: onDisk,
  endJournal: onDisk,
  forgetClient: onDisk,
  room: onDisk,

  pin: ({ session }, { dirs, keep, isForCopy }) =>
    Promise.resolve({
      watched: session.exported.watches.pin(session, dirs, keep, isForCopy ? 'copy' : 'watcher'),
    }),

  /** Once it is answered, the client has the notices of all earlier changes. */
  async survey(call) {
    await call.session.exported.changes.flush();
    return onDisk(call);
  },

  async probe(call, { upload }) {
    call.stepAside();
    return { verdict: await call.session.sources.probe(upload) };
  },

  async keep({ session: { sources } }, { target, keep }) {
    if (keep) return { verdict: await sources.keep(target) };
    sources.release(target.path);
    return { verdict: { outlook: 'poor', pauseMs: 0 } };
  },

  async claim(call, request) {
    await call.run('claim', request);
    call.session.claim = { ledger: request.ledger, epoch: request.epoch };
    return {};
  },
};

function encodeReply<N extends OperationName>(
  { incoming, session }: Call,
  name: N,
  reply: Reply<N>,
): EncodedFrame {
  const { type, id } = incoming.frame;
  return encodeFrame(type, id, operationNamed(name).reply, reply, 0, session.features);
}

async function run<N extends OtherOperation>(name: N, call: Call): Promise<EncodedFrame> {
  const { request, targets } = call.incoming;
  for (const { path } of targets) call.session.exported.volume.checkPath(path);
  call.session.guard.checkEffect(call.incoming);
  const reply = await HANDLERS[name](call, request as Request<N>);
  return 'head' in reply ? reply : encodeReply(call, name, reply);
}

/** Returns the reply, or undefined if the request was aborted. */
export async function dispatch(call: Call, log: Log): Promise<EncodedFrame | undefined> {
  const { name, refusal, frame, batch } = call.incoming;
  try {
    if (name === undefined || refusal) throw refusal ?? new FsError('ENOSYS');
    const admitting = call.admit();
    if (admitting) await admitting;
    return await (batch ? runBatch(call, batch) : run(name as OtherOperation, call));
  } catch (error) {
    if (error instanceof RequestAborted) return undefined;
    const code = errorCodeOf(withErrnoName(error));
    if (code === undefined) log.error(`${name} failed unexpectedly: ${String(error)}`);
    const instead = name && code === 'EAGAIN' && replyWhilePostponed(name);
    if (instead) return encodeReply(call, name, instead);
    // The error may only mean that this server is cut off from its volume. The client should then try another.
    await call.session.exported.confirmVolume();
    // The error may result from a change that the client has not heard of, so send the notices first.
    await call.session.exported.changes.flush();
    return encodeFrame(frame.type, frame.id, empty, {}, statusOf(code ?? 'EIO'));
  } finally {
    call.end();
  }
}
