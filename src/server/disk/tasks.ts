// Every job that a disk thread does. Each acts at once, and returns the look that reads its result.
import { hasCode } from '../../platform/libc';
import type { Ticket } from '../../protocol/claims';
import { encodeFrame } from '../../protocol/frame';
import type { Change } from '../../protocol/messages';
import { type Reply, type Request, operationNamed } from '../../protocol/operations';
import type { Target } from '../../protocol/structs';
import { claimTasks } from './claim-tasks';
import { descriptorTasks } from './descriptor-tasks';
import { edit } from './edits';
import { browsing } from './handlers/browsing';
import { contents } from './handlers/contents';
import { delivery } from './handlers/delivery';
import { metadata } from './handlers/metadata';
import { naming } from './handlers/naming';
import { SETTLING } from './handlers/settling';
import { once } from './once';
import type { Handlers, Look, Scope, WatchedDirectory } from './scope';

const ALL_HANDLERS = { ...browsing, ...contents, ...delivery, ...metadata, ...naming };
export type DiskOperation = keyof typeof ALL_HANDLERS;
const HANDLERS: Handlers<DiskOperation> = ALL_HANDLERS;

export interface DiskRequest<N extends DiskOperation = DiskOperation> {
  name: N;
  id: number;
  features: number;
  request: Request<N>;
  ticket: Ticket | undefined;
}

type NameState = Pick<Change, 'state' | 'attr'>;

/** The reply leaves as bytes, which cross between threads much faster than objects do. */
function answer<N extends DiskOperation>(
  scope: Scope,
  { name, id, features, request, ticket }: DiskRequest<N>,
): Look<Uint8Array | undefined> {
  const operation = operationNamed(name);
  // A Buffer arrives as a plain Uint8Array.
  if ('value' in request) request.value = Buffer.from(request.value);
  scope.features = features;
  const act = (): Look<Reply<N> | undefined> => HANDLERS[name](scope, request);
  const rules = ticket && SETTLING[name]?.(scope, request);
  const look = rules ? once(scope, ticket, { ...rules, act }) : act();
  return () => {
    const reply = look();
    if (!reply) return undefined;
    const { head, tail, length } = encodeFrame(operation.code, id, operation.reply, reply, 0, features);
    // Of its exact size, since a part of a larger buffer would cross with all of it.
    const bytes = Buffer.allocUnsafeSlow(length);
    bytes.set(head);
    if (tail) bytes.set(tail, head.length);
    return bytes;
  };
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
  edit,
  answer: (scope: Scope, request: DiskRequest) => answer(scope, request),

  /** What each name in the directory is now. */
  statesOfNames(scope: Scope, { target, names }: { target: Target; names: string[] }): Look<NameState[]> {
    const dir = scope.directory(target);
    return () => names.map((name) => stateOf(scope, dir, name));
  },

  /** Gives the disk at that path its lasting number. */
  numberDisk(scope: Scope, path: string): Look<undefined> {
    scope.resolve({ handle: 0, path, ino: 0n, generation: 0 });
    return () => undefined;
  },

  /** Ends once the jobs before it have been heard of, or have been passed. */
  barrier: (_scope: Scope, _input: undefined) => () => undefined,
};

export type TaskName = keyof typeof TASKS;
export type TaskInput<T extends TaskName> = Parameters<(typeof TASKS)[T]>[1];
export type TaskOutput<T extends TaskName> = ReturnType<ReturnType<(typeof TASKS)[T]>>;
