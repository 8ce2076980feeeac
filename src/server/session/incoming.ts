// A request as it waits for its turn, and the rule for which may start before which.
import { giveBack } from '../../protocol/buffer-pool';
import { type Batch, refsOf } from '../../protocol/changes';
import { decodeRequest } from '../../protocol/claims';
import { FsError, ProtocolError } from '../../protocol/errors';
import { type Frame, HEADER_BYTES, RequestFlag, encodeFrame } from '../../protocol/frame';
import { LIMITS } from '../../protocol/limits';
import {
  OPERATIONS,
  OPERATION_NAMES,
  type OperationName,
  type Request,
  operationNamed,
} from '../../protocol/operations';
import { type Upload, bytesOf, isWithinLimits } from '../../protocol/sketches';
import type { Target } from '../../protocol/structs';
import { batchOf } from '../compat/requests';
import type { Handles } from './handles';

/** Queries change nothing. An independent one waits only for earlier requests on its own files. */
const QUERIES = new Set<OperationName>([
  'lookup',
  'getattr',
  'list',
  'statfs',
  'room',
  'pin',
  'open',
  'read',
  'reread',
  'sketch',
  'probe',
  'fetch',
  'survey',
  'seek',
  'getXattr',
  'listXattrs',
]);
/** These open or close their handle. */
const ON_HANDLES = new Set<OperationName>(['open', 'list', 'close', 'pauseWriting']);

/** The fields of any request that matter before it runs, unless it is a batch. */
interface CommonFields {
  target?: Target;
  dir?: Target;
  files?: { target: Target }[];
  handle?: number;
  cursor?: number;
  length?: number;
  upload?: Upload;
}

const overlap = <T>(a: T[], b: T[]): boolean => a.some((item) => b.includes(item));

const NO_UPLOAD: Upload = { serial: 0, path: '', suggestions: [], parts: [] };

function checkUpload({ suggestions, parts }: Upload): void {
  if (suggestions.length > LIMITS.suggestions || !isWithinLimits(parts)) throw new FsError('EINVAL');
}

/** The sketch must stand for exactly the data that the writes lack. */
function checkOmissions({ upload, omitted, entries }: Request<'sketchedChange'>): void {
  const fits = entries.every(
    ({ change }, at) => !omitted[at] || (change.kind === 'write' && change.data.length === 0),
  );
  const total = omitted.reduce((sum, length) => sum + length, 0);
  if (!fits || omitted.length !== entries.length || total !== bytesOf(upload.parts))
    throw new FsError('EINVAL');
}

export class Incoming {
  readonly name: OperationName | undefined;
  readonly request: CommonFields = {};
  /** The error to reply with, if the request is unknown or malformed. */
  readonly refusal: FsError | undefined;
  readonly changesFiles: boolean = false;
  /** Set if the request is for the executor. */
  readonly batch: Batch | undefined;
  readonly targets: Target[] = [];
  readonly independent: boolean;
  readonly isQuery: boolean;
  /** The request has started, and later ones need no longer wait for it. */
  steppedAside = false;
  /** Set for a batch that came with a sketch. It is incomplete, and cannot start, until `restore`. */
  readonly upload: Upload | undefined;
  isIncomplete = false;
  /** The size of the request as it came. */
  readonly bytes: number;
  readonly handleNumbers: number[] = [];
  private readonly opensOrCloses: boolean = false;
  private knownInos: bigint[] | undefined;

  constructor(
    public frame: Frame,
    private readonly handles: Handles,
  ) {
    const name = (this.name = OPERATION_NAMES.get(frame.type));
    this.bytes = frame.body.length;
    try {
      if (name === undefined) throw new FsError('ENOSYS');
      const { request, ticket } = decodeRequest(name, frame.status, frame.body);
      this.changesFiles = operationNamed(name).effect(request) !== 'none';
      this.batch = batchOf(name, request, ticket);
      this.request = request as CommonFields;
      if (this.request.upload) checkUpload(this.request.upload);
      if (name === 'sketchedChange') {
        checkOmissions(request as Request<'sketchedChange'>);
        this.upload = this.request.upload;
        this.isIncomplete = true;
      }
    } catch (error) {
      this.refusal = error instanceof ProtocolError ? new FsError('EINVAL') : (error as FsError);
    }
    if (this.batch) {
      for (const { change } of this.batch.entries) {
        for (const ref of refsOf(change)) this.addTarget(ref);
        if (!('handle' in change) || change.handle === 0) continue;
        this.opensOrCloses = true;
        this.addHandle(change.handle);
      }
    } else {
      const { target, dir, files = [], handle, cursor } = this.request;
      if (files.length > LIMITS.filesPerFetch) this.refusal = new FsError('EINVAL');
      else for (const file of files) this.addTarget(file.target);
      this.addTarget(target ?? dir);
      this.addHandle(handle ?? cursor);
      this.opensOrCloses = ON_HANDLES.has(name ?? 'close');
    }
    this.independent = (frame.status & RequestFlag.independent) !== 0;
    this.isQuery = name !== undefined && QUERIES.has(name) && !this.changesFiles;
  }

  /** The files that the request names; a handle counts once it is open. None for a journal: the client orders those. */
  get inos(): bigint[] {
    if (this.knownInos) return this.knownInos;
    if (this.batch?.journal) return (this.knownInos = []);
    const open = this.handleNumbers.map((number) => this.handles.find(number)?.ino);
    const named = this.targets.filter(({ handle, ino }) => handle === 0 || ino !== 0n);
    const inos = [...named.map(({ ino }) => ino), ...open.filter((ino) => ino !== undefined)];
    if (named.length > 0 || !open.includes(undefined)) this.knownInos = inos;
    return inos;
  }

  get isRead(): boolean {
    return this.name === 'read' || this.name === 'reread' || this.name === 'sketch';
  }

  /** Gives the writes their data, which `data` has end to end, and makes the frame anew with it. */
  restore(data: Buffer): void {
    const request = this.request as Request<'sketchedChange'>;
    let end = 0;
    for (const [at, { change }] of request.entries.entries()) {
      const length = request.omitted[at];
      if (length && change.kind === 'write') change.data = data.subarray(end, (end += length));
    }
    const whole = { ...request, upload: NO_UPLOAD, omitted: [] };
    const { head, tail } = encodeFrame(0, 0, OPERATIONS.sketchedChange.request, whole);
    const body = (tail ? Buffer.concat([head, tail]) : head).subarray(HEADER_BYTES);
    if (body.buffer !== data.buffer) giveBack(data);
    this.frame = { ...this.frame, body, status: this.frame.status & ~RequestFlag.ticketed };
    this.isIncomplete = false;
  }

  mustWaitFor(earlier: Incoming): boolean {
    if (earlier.steppedAside) return false;
    // A read may be queued behind others on a slow disk, so any request may overtake it.
    const { isRead } = earlier;
    if (!isRead && !earlier.independent && !(this.independent && this.isQuery)) return true;
    const opensOrCloses = this.opensOrCloses || earlier.opensOrCloses;
    if (opensOrCloses && overlap(this.handleNumbers, earlier.handleNumbers)) return true;
    return !isRead && !(this.isQuery && earlier.isQuery) && overlap(this.inos, earlier.inos);
  }

  private addTarget(target: Target | undefined): void {
    if (target) this.targets.push(target);
    this.addHandle(target?.handle);
  }

  private addHandle(number: number | undefined): void {
    if (number) this.handleNumbers.push(number);
  }
}
