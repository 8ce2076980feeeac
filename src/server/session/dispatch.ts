// Runs one request. The read-only switch is checked here, from the table, for every operation.
import { withErrnoName } from '../../platform/libc';
import type { Log } from '../../platform/log';
import { FsError, ProtocolError, errorCodeOf, statusOf } from '../../protocol/errors';
import { type EncodedFrame, type Frame, decodeBody, encodeFrame } from '../../protocol/frame';
import {
  OPERATION_NAMES,
  type OperationName,
  type Reply,
  empty,
  operationNamed,
} from '../../protocol/operations';
import { browsing } from '../handlers/browsing';
import { contents } from '../handlers/contents';
import { locking } from '../handlers/locking';
import { metadata } from '../handlers/metadata';
import { naming } from '../handlers/naming';
import { type Handlers, Scope, type SessionState } from './scope';

const HANDLERS: Handlers = { ...browsing, ...contents, ...locking, ...metadata, ...naming };

function run<N extends OperationName>(
  name: N,
  frame: Frame,
  scope: Scope,
): EncodedFrame | Promise<EncodedFrame> {
  const operation = operationNamed(name);
  const request = decodeBody(operation.request, frame);
  if (!scope.exported.readWrite && operation.effect(request) !== 'none') throw new FsError('EROFS');
  const encode = (reply: Reply<N>): EncodedFrame => encodeFrame(frame.type, frame.id, operation.reply, reply);
  const reply = HANDLERS[name](scope, request);
  return reply instanceof Promise ? reply.then(encode) : encode(reply);
}

export function dispatch(
  frame: Frame,
  session: SessionState,
  log: Log,
): EncodedFrame | Promise<EncodedFrame> {
  const name = OPERATION_NAMES.get(frame.type);
  const scope = new Scope(session);
  const finish = (reply: EncodedFrame): EncodedFrame => {
    scope.end();
    return reply;
  };
  const fail = (error: unknown): EncodedFrame => {
    const code = error instanceof ProtocolError ? 'EINVAL' : errorCodeOf(withErrnoName(error));
    if (code === undefined) log.error(`${name} failed unexpectedly: ${String(error)}`);
    // The error may come of a change that the client has not heard of, and it should hear of that first.
    session.exported.changes.flush();
    return finish(encodeFrame(frame.type, frame.id, empty, {}, statusOf(code ?? 'EIO')));
  };
  try {
    if (name === undefined) throw new FsError('ENOSYS');
    const reply = run(name, frame, scope);
    return reply instanceof Promise ? reply.then(finish, fail) : finish(reply);
  } catch (error) {
    return fail(error);
  }
}
