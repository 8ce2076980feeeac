// A request as it waits for its turn, and the rule for which may start before which.
import { type Batch, refsOf } from '../../protocol/changes';
import { decodeRequest } from '../../protocol/claims';
import { FsError, ProtocolError } from '../../protocol/errors';
import { type Frame, RequestFlag } from '../../protocol/frame';
import { LIMITS } from '../../protocol/limits';
import { OPERATION_NAMES, type OperationName, type Request, operationNamed } from '../../protocol/operations';
import { type Upload, bytesOf, fillOmissions, isWithinLimits } from '../../protocol/sketches';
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
  /** Set for a batch that came with a sketch. */
  readonly upload: Upload | undefined;
  /** The data that the sketch stands for. */
  restored: Buffer | undefined;
  readonly handleNumbers: number[] = [];
  private readonly opensOrCloses: boolean = false;
  private knownInos: bigint[] | undefined;

  constructor(
    readonly frame: Frame,
    private readonly handles: Handles,
  ) {
    const name = (this.name = OPERATION_NAMES.get(frame.type));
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

  /** Such a request cannot start. */
  get isIncomplete(): boolean {
    return this.upload !== undefined && this.restored === undefined;
  }

  restore(data: Buffer): void {
    this.restored = data;
    fillOmissions(this.request as Request<'sketchedChange'>, data);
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
