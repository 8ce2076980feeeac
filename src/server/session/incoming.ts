// A request as it waits for its turn, and the rule for which may start before which.
import { type Ticket, needsClaim, readTicket } from '../../protocol/claims';
import { Reader } from '../../protocol/codec';
import { FsError, ProtocolError } from '../../protocol/errors';
import { type Frame, RequestFlag } from '../../protocol/frame';
import {
  type LockType,
  OPERATION_NAMES,
  type OperationName,
  operationNamed,
} from '../../protocol/operations';
import type { Target } from '../../protocol/structs';
import type { Handles } from './handles';

/** These only look, so they need no earlier request to have ended but those for their own files. */
const LOOKS = new Set<OperationName>([
  'lookup',
  'getattr',
  'list',
  'statfs',
  'room',
  'pin',
  'open',
  'read',
  'reread',
  'seek',
  'getXattr',
  'listXattrs',
]);
/** These open or close their handle. */
const ON_HANDLES = new Set<OperationName>(['open', 'create', 'list', 'close', 'pauseWriting']);

/** The fields of any operation that matter before it runs. */
interface CommonFields {
  target?: Target;
  dir?: Target;
  newDir?: Target;
  handle?: number;
  from?: number;
  cursor?: number;
  name?: string;
  newName?: string;
  length?: number;
  size?: number;
  journal?: string;
  keep?: boolean;
  ledger?: string;
  client?: string;
  type?: LockType;
}

const overlap = <T>(a: T[], b: T[]): boolean => a.some((item) => b.includes(item));

export class Incoming {
  readonly name: OperationName | undefined;
  readonly request: CommonFields = {};
  /** Why it cannot be run. */
  readonly refusal: FsError | undefined;
  readonly changesFiles: boolean = false;
  readonly needsClaim: boolean = false;
  readonly ticket: Ticket | undefined;
  readonly targets: Target[];
  readonly independent: boolean;
  readonly isLook: boolean;
  /** It has started, and from here on its order does not matter. */
  steppedAside = false;
  /** It is in the session's line, which keeps it in order with the others there. */
  inLine = false;
  private readonly handleNumbers: number[];
  private knownInos: bigint[] | undefined;

  constructor(
    readonly frame: Frame,
    private readonly handles: Handles,
  ) {
    const name = (this.name = OPERATION_NAMES.get(frame.type));
    try {
      if (name === undefined) throw new FsError('ENOSYS');
      const operation = operationNamed(name);
      const reader = new Reader(frame.body);
      this.ticket = readTicket(frame, reader);
      const request = operation.request.read(reader);
      const effect = operation.effect(request);
      this.changesFiles = effect !== 'none';
      this.needsClaim = needsClaim(name, request, effect);
      this.request = request;
    } catch (error) {
      this.refusal = error instanceof ProtocolError ? new FsError('EINVAL') : (error as FsError);
    }
    const { target, dir, newDir, handle, from, cursor } = this.request;
    this.targets = [target, dir, newDir].filter((each) => each !== undefined);
    const numbers = [handle, from, cursor, ...this.targets.map((each) => each.handle)];
    this.handleNumbers = numbers.filter((number): number is number => Boolean(number));
    this.independent = (frame.status & RequestFlag.independent) !== 0;
    this.isLook = name !== undefined && LOOKS.has(name) && !this.changesFiles;
  }

  /** The files that it names. A handle counts once it is open. */
  get inos(): bigint[] {
    if (this.knownInos) return this.knownInos;
    const open = this.handleNumbers.map((number) => this.handles.find(number)?.ino);
    const inos = [...this.targets.map(({ ino }) => ino), ...open.filter((ino) => ino !== undefined)];
    if (this.targets.length > 0 || !open.includes(undefined)) this.knownInos = inos;
    return inos;
  }

  get isRead(): boolean {
    return this.name === 'read' || this.name === 'reread';
  }

  get mayJoinLine(): boolean {
    const { size, target } = this.request;
    const isEdit =
      this.name === 'write' || (this.name === 'setattr' && size === undefined && target?.handle !== 0);
    return isEdit && !this.independent;
  }

  mustWaitFor(earlier: Incoming): boolean {
    if (earlier.steppedAside || (earlier.inLine && this.mayJoinLine)) return false;
    // A read may be waiting for a place among those on a slow disk, and anything may pass it.
    const { isRead } = earlier;
    if (!isRead && !earlier.independent && !(this.independent && this.isLook)) return true;
    const opensOrCloses = ON_HANDLES.has(this.name ?? 'close') || ON_HANDLES.has(earlier.name ?? 'close');
    if (opensOrCloses && overlap(this.handleNumbers, earlier.handleNumbers)) return true;
    return !isRead && !(this.isLook && earlier.isLook) && overlap(this.inos, earlier.inos);
  }
}
