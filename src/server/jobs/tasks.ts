// Every job that a disk thread does. Each acts at once, and returns a function that reads its result.
import { hasCode } from '../../platform/libc';
import { decodeRequest } from '../../protocol/claims';
import { type Frame, encodeFrame } from '../../protocol/frame';
import { invariant } from '../../protocol/invariants';
import type { NameUpdate } from '../../protocol/messages';
import { type OperationName, type Reply, type Request, operationNamed } from '../../protocol/operations';
import { fillOmissions } from '../../protocol/sketches';
import { type Target, targetAt } from '../../protocol/structs';
import { batchOf, replyOf } from '../compat/requests';
import { browsing } from '../disk/browsing';
import { areInside } from '../disk/confinement';
import { contents } from '../disk/contents';
import { descriptorTasks } from '../disk/descriptor-tasks';
import { type Handlers, type ReadResult, NO_RESULT, type Scope, type WatchedDirectory } from '../disk/scope';
import { sourceTasks } from '../disk/sources';
import { xattrs } from '../disk/xattrs';
import { execute } from '../executor/executor';
import { claimTasks, ledgerHandlers } from '../ledger/tasks';
import { type CrossingReply, type CrossingRequest, receiveRequest, sendReply } from './crossing';

const ALL_HANDLERS = { ...browsing, ...contents, ...ledgerHandlers, ...xattrs };
export type DiskOperation = keyof typeof ALL_HANDLERS;
const HANDLERS: Handlers<DiskOperation> = ALL_HANDLERS;

/** A request crosses to the thread as it came, and its reply comes back as bytes. Objects would cross slowly. */
export interface DiskRequest extends Omit<Frame, 'body' | 'type'> {
  name: OperationName;
  features: number;
  body: CrossingRequest;
  /** For a batch that came with a sketch: the data that it stands for. */
  restored: CrossingRequest | undefined;
}

type NameState = Pick<NameUpdate, 'state' | 'attr'>;

function encodeReply<N extends OperationName>(
  { id, features }: DiskRequest,
  name: N,
  reply: Reply<N>,
): CrossingReply {
  const operation = operationNamed(name);
  return sendReply(encodeFrame(operation.code, id, operation.reply, reply, 0, features));
}

function answer<N extends DiskOperation>(
  scope: Scope,
  given: DiskRequest,
  name: N,
): ReadResult<CrossingReply | undefined> {
  scope.features = given.features;
  const readResult = HANDLERS[name](
    scope,
    decodeRequest(name, given.status, receiveRequest(given.body)).request,
  );
  return () => {
    const reply = readResult();
    return reply && encodeReply(given, name, reply);
  };
}

function change(scope: Scope, given: DiskRequest): ReadResult<CrossingReply> {
  const { name } = given;
  const { request, ticket } = decodeRequest(name, given.status, receiveRequest(given.body));
  const batch = batchOf(name, request, ticket);
  invariant(batch, 'only the executor changes exported files');
  if (given.restored !== undefined)
    fillOmissions(request as Request<'sketchedChange'>, receiveRequest(given.restored));
  scope.features = given.features;
  const readResult = execute(scope, batch);
  return () => encodeReply(given, name, replyOf(name, readResult()));
}

function stateOf(scope: Scope, dir: WatchedDirectory, name: string): NameState {
  try {
    return { state: 'present', attr: name === '' ? scope.describe(dir.fd) : scope.observe(dir, name) };
  } catch (error) {
    return { state: hasCode(error, 'ENOENT') ? 'absent' : 'unknown', attr: undefined };
  }
}

export const TASKS = {
  ...claimTasks,
  ...descriptorTasks,
  ...sourceTasks,
  areInside,
  change,
  answer: (scope: Scope, request: DiskRequest) => answer(scope, request, request.name as DiskOperation),

  /** What each name in the directory is now. */
  statesOfNames(
    scope: Scope,
    { target, names }: { target: Target; names: string[] },
  ): ReadResult<NameState[]> {
    const dir = scope.directory(target);
    return () => names.map((name) => stateOf(scope, dir, name));
  },

  /** Gives the disk at that path its lasting number. */
  numberDisk(scope: Scope, path: string): ReadResult<void> {
    scope.resolve(targetAt(path));
    return NO_RESULT;
  },

  confirmVolume(scope: Scope, mayRenewLocks: boolean): ReadResult<void> {
    scope.volume.confirm(mayRenewLocks);
    return NO_RESULT;
  },

  /** Does nothing. When it ends, every earlier job has reported or has been overtaken. */
  barrier: (_scope: Scope, _input: undefined) => NO_RESULT,
};

export type TaskName = keyof typeof TASKS;
export type TaskInput<T extends TaskName> = Parameters<(typeof TASKS)[T]>[1];
export type TaskOutput<T extends TaskName> = ReturnType<ReturnType<(typeof TASKS)[T]>>;
