// One request while it runs: the handles that it may use, and its way to the disk.
import { sleep } from '../../platform/clock';
import { FsError } from '../../protocol/errors';
import type { EncodedFrame } from '../../protocol/frame';
import { identityKey } from '../../protocol/identity';
import { diskOf } from '../../protocol/inode-numbers';
import type { OperationName, Reply, Request } from '../../protocol/operations';
import { ACCESS_FLAGS, type Attr, OpenFlag } from '../../protocol/structs';
import type { Claim, Kept, SessionFiles } from '../disk/scope';
import { Descriptor } from '../export/descriptor';
import type { Export } from '../export/export';
import { type Requester, type Result, type Success, successOf } from '../export/jobs';
import type { Subscriber } from '../export/watches';
import { type CrossingReply, receiveReply, sendRequest } from '../jobs/crossing';
import type { DiskRequest, TaskInput, TaskName, TaskOutput } from '../jobs/tasks';
import type { LockLimits } from '../locks/lock-limits';
import type { Locks } from '../locks/locks';
import type { Guard } from './guard';
import type { Handle, Handles } from './handles';
import type { HeldFiles } from './held-files';
import type { Incoming } from './incoming';
import type { RequestQueue } from './request-queue';
import type { Sources } from './sources';

const MAX_LEASE_PAUSE_MS = 50;

export interface SessionState extends Subscriber {
  readonly exported: Export;
  readonly features: number;
  readonly guard: Guard;
  readonly handles: Handles;
  readonly heldFiles: HeldFiles;
  readonly locks: Locks;
  readonly lockLimits: LockLimits;
  readonly requests: RequestQueue;
  readonly sources: Sources;
  /** The session is ending, or its worker is. */
  readonly isClosing: boolean;
  claim: Claim | undefined;
  /** A journalled change was not done, and the client may not know yet. */
  hasJournalFallenShort: boolean;
  /** Called when a later session has claimed the mount. */
  onSuperseded(): void;
}

/** A handler must await nothing after its last job, or its reply would fall out of order. */
export type SessionHandlers<Names extends OperationName> = {
  [N in Names]: (call: Call, request: Request<N>) => Promise<Reply<N> | EncodedFrame>;
};

/** Nothing was done, and no reply follows. The client repeats the request in its next session. */
export class RequestAborted extends Error {}

export interface Answer extends Result<CrossingReply | undefined> {
  /** Throws if the disk left the reply to the main thread. */
  frame(): EncodedFrame;
}

export class Call {
  /** The reply may be older than one sent before it, so the client must distrust its cache. */
  late = false;
  private readonly retained: Descriptor[] = [];
  private readonly usedHandles: Handle[] = [];
  /** In a confined session: the descriptors that this request may use. */
  private admitted: Descriptor[] = [];

  constructor(
    readonly session: SessionState,
    readonly incoming: Incoming,
  ) {}

  /** The disk that the request's first file is on. */
  get disk(): number {
    return diskOf(this.incoming.inos[0] ?? 0n);
  }

  /** Lets later requests start before this one has ended. */
  stepAside(): void {
    this.incoming.steppedAside = true;
    this.session.requests.advance();
  }

  /** Applies the device's rights to the descriptors that the request names. Undefined if that takes no time. */
  admit(): Promise<void> | undefined {
    const { guard, lockLimits } = this.session;
    // Closing must always work, and shows nothing.
    if ((!guard.isConfined && !lockLimits.givingWay) || this.incoming.name === 'close') return undefined;
    return this.admitDescriptors();
  }

  /** For a handle that this request has opened. */
  addHandle(number: number, kept: Kept, flags: number): Descriptor {
    return this.retain(this.session.handles.add(number, kept, flags));
  }

  /** With `right`, the handle must have been opened for that. */
  handle(number: number, right = 0): Handle {
    const handle = this.session.handles.find(number);
    if (!handle || right & ~handle.rights) throw new FsError('EBADF');
    if (!this.isAdmitted(handle)) throw new FsError('ESTALE');
    if (handle.lost) throw new FsError('EIO');
    this.retain(handle);
    this.usedHandles.push(handle);
    return handle;
  }

  /** A handle whose descriptor is open for `right`, or for anything if that is 0. */
  async openHandle(number: number, right = 0): Promise<Handle> {
    const handle = this.handle(number, right);
    while (handle.reopening || handle.access === 0 || right & ~handle.access) {
      const access =
        right === OpenFlag.write ? handle.rights : handle.rights & OpenFlag.read || handle.rights;
      await (handle.reopening ?? this.whileLeased(() => this.reopen(handle, access)));
    }
    return handle;
  }

  async reopen(handle: Handle, access: number): Promise<void> {
    const lasting = handle.flags & (OpenFlag.noAccessTime | OpenFlag.append);
    const flags = (access & ACCESS_FLAGS) | lasting | (this.session.guard.mayWrite ? OpenFlag.reopen : 0);
    const reopened = this.run('reopenInPlace', {
      fd: handle.fd,
      flags,
      reversibly: (handle.access & ~access) !== 0,
    });
    handle.reopening = reopened.catch(() => undefined);
    try {
      await reopened;
      handle.access = access;
    } finally {
      handle.reopening = undefined;
    }
  }

  /** Has a disk thread answer a request that changes no exported file. */
  answerOnDisk(more?: Pick<SessionFiles, 'unsent' | 'mayWaitForData'>): Promise<Answer> {
    return this.onDisk('answer', Object.assign(this.filesForTargets(), more));
  }

  async onDisk(task: 'answer' | 'change', files: SessionFiles, kind?: Requester['kind']): Promise<Answer> {
    const { name, frame, restored } = this.incoming;
    const { id, status, body } = frame;
    const input = {
      name,
      id,
      status,
      features: this.session.features,
      body: sendRequest(body),
      restored: restored && sendRequest(restored),
    } as DiskRequest;
    const result = await this.run(task, input, files, kind);
    this.late ||= result.findings.isDoubtful === true;
    return Object.assign(result, {
      frame(): EncodedFrame {
        if (!result.value) throw new Error(`the disk gave no reply to ${name}`);
        return receiveReply(result.value);
      },
    });
  }

  async describe({ fd }: Descriptor): Promise<Attr> {
    return (await this.run('describe', fd)).value;
  }

  /** The caller must take over a descriptor that the job kept. */
  async run<T extends TaskName>(
    task: T,
    input: TaskInput<T>,
    sessionFiles?: SessionFiles,
    kind: Requester['kind'] = this.incoming.changesFiles ? 'change' : 'query',
  ): Promise<Success<TaskOutput<T>>> {
    const { session } = this;
    const requester = { asker: session, disk: this.disk, kind };
    const result = await session.exported.run(task, input, requester, session.guard.confine(sessionFiles));
    if (result.findings.watches.length > 0 || result.findings.watchLimitReached)
      session.exported.watches.lease(result.findings, [session]);
    this.late ||= result.late;
    if (result.error === 'superseded') session.onSuperseded();
    if (result.error === 'gone' || result.error === 'superseded') throw new RequestAborted();
    return successOf(result);
  }

  /** An open fails with EAGAIN until the holder of a lease gives it up, or the kernel takes it away. */
  async whileLeased<T>(attempt: () => Promise<T>): Promise<T> {
    for (let pause = 1; ; pause = Math.min(2 * pause, MAX_LEASE_PAUSE_MS)) {
      try {
        return await attempt();
      } catch (error) {
        if (!(error instanceof FsError) || error.code !== 'EAGAIN') throw error;
      }
      await sleep(this.session.exported.machine.clock, pause);
      if (this.session.isClosing) throw new RequestAborted();
      this.session.guard.checkEffect(this.incoming);
      await this.admitAgain();
    }
  }

  /** For a request that has waited. Throws ESTALE if one of its files has left the device's directory meanwhile. */
  async admitAgain(): Promise<void> {
    const { length } = this.admitted;
    if (length > 0 && (await this.inside(this.admitted)).length < length) throw new FsError('ESTALE');
  }

  filesForTargets(): SessionFiles {
    // A missing handle is refused by the job, which may find the file by its path first.
    for (const { handle } of this.incoming.targets)
      if (this.session.handles.find(handle)) this.handle(handle);
    const handles = new Map(this.usedHandles.map((handle) => [handle.number, handle.lend()]));
    return { handles, held: this.heldFiles() };
  }

  heldFiles(): SessionFiles['held'] {
    let held: SessionFiles['held'];
    for (const target of this.incoming.targets) {
      const file = this.session.heldFiles.find(target);
      if (file && this.isAdmitted(file)) (held ??= new Map()).set(identityKey(file), this.retain(file).fd);
    }
    return held;
  }

  /** Closes the descriptor when the request ends. */
  adopt(kept: Kept): Descriptor {
    const file = new Descriptor(kept, this.session.exported.machine);
    this.retained.push(file);
    return file;
  }

  end(): void {
    for (const file of this.retained) void file.release();
  }

  private async admitDescriptors(): Promise<void> {
    const { guard, handles, heldFiles, lockLimits } = this.session;
    const { handleNumbers, targets } = this.incoming;
    // Nothing is read under a lock that has given way, until it is known to have been regained.
    if (handleNumbers.length > 0 && lockLimits.givingWay) await lockLimits.givingWay;
    if (!guard.isConfined) return;
    const named = new Set([
      ...handleNumbers.flatMap((number) => handles.find(number) ?? []),
      ...targets.flatMap((target) => heldFiles.find(target) ?? []),
    ]);
    if (named.size > 0) this.admitted = await this.inside([...named].map((file) => this.retain(file)));
  }

  private inside(files: Descriptor[]): Promise<Descriptor[]> {
    const run = async (fds: number[]) => (await this.run('areInside', fds, undefined, 'query')).value;
    return this.session.guard.inside(files, run);
  }

  private isAdmitted(file: Descriptor): boolean {
    return !this.session.guard.isConfined || this.admitted.includes(file);
  }

  private retain(file: Descriptor): Descriptor {
    file.retain();
    this.retained.push(file);
    return file;
  }
}
