// One request while it runs: the handles that it may use, and its way to the disk.
import { sleep } from '../../platform/clock';
import { FsError } from '../../protocol/errors';
import type { EncodedFrame } from '../../protocol/frame';
import type { OperationName, Reply, Request } from '../../protocol/operations';
import { ACCESS_FLAGS, type Attr, OpenFlag } from '../../protocol/structs';
import type { Edit } from '../disk/edits';
import type { Claim } from '../disk/ledger';
import type { Kept, SessionFiles } from '../disk/scope';
import type { DiskRequest, TaskInput, TaskName, TaskOutput } from '../disk/tasks';
import { Descriptor } from '../export/descriptor';
import { type Export, type Result, type Success, successOf } from '../export/export';
import type { Subscriber } from '../export/watches';
import { diskOf } from '../../protocol/inode-numbers';
import { identityKey } from '../../protocol/identity';
import type { Locks } from '../locks/locks';
import type { Handle, Handles } from './handles';
import type { HeldFiles } from './held-files';
import type { Incoming } from './incoming';
import type { Edited, Line } from './line';
import type { RequestQueue } from './request-queue';

const MAX_LEASE_PAUSE_MS = 50;

export interface SessionState extends Subscriber {
  readonly exported: Export;
  readonly features: number;
  readonly handles: Handles;
  readonly heldFiles: HeldFiles;
  readonly line: Line;
  readonly locks: Locks;
  readonly requests: RequestQueue;
  /** The session is ending, or its worker is. */
  readonly isClosing: boolean;
  claim: Claim | undefined;
  /** Its mount has gone on in another session. */
  onSuperseded(): void;
}

/** After its last job on the disk, a handler waits for nothing, or its reply would fall out of order. */
export type SessionHandlers<Names extends OperationName> = {
  [N in Names]: (call: Call, request: Request<N>) => Promise<Reply<N> | EncodedFrame>;
};

/** Nothing was done, and no reply follows. The client repeats the request in its next session. */
export class Withdrawn extends Error {}

export interface Answer extends Result<Uint8Array | undefined> {
  /** Throws if the disk left the reply to the main thread. */
  frame(): EncodedFrame;
}

export class Call {
  /** The reply may be older than one sent before it, so the client must distrust its cache. */
  late = false;
  private readonly retained: Descriptor[] = [];
  private readonly usedHandles: SessionFiles['handles'] = new Map();

  constructor(
    readonly session: SessionState,
    readonly incoming: Incoming,
  ) {}

  /** A lone server needs the ledger only for tickets, since no other server can take its place. */
  private get claim(): Claim | undefined {
    const { needsClaim, ticket } = this.incoming;
    return needsClaim && (ticket || this.session.exported.isInCluster) ? this.session.claim : undefined;
  }

  /** For a change that no disk thread makes. No later session's claim gets through until this request ends. */
  async holdLedger(): Promise<void> {
    const { claim } = this;
    const { kept } = claim
      ? (await this.run('keepLedger', undefined, { handles: new Map(), claim })).findings
      : {};
    if (kept) this.adopt(kept);
  }

  /** Lets later requests start before this one has ended. */
  stepAside(): void {
    this.incoming.steppedAside = true;
    this.session.requests.advance();
  }

  /** With `right`, the handle must have been opened for that. */
  handle(number: number, right = 0): Handle {
    const handle = this.session.handles.find(number);
    if (!handle || right & ~handle.rights) throw new FsError('EBADF');
    if (handle.lost) throw new FsError('EIO');
    this.retain(handle);
    this.usedHandles.set(number, { fd: handle.fd, writable: (handle.rights & OpenFlag.write) !== 0 });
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
    const flags = (access & ACCESS_FLAGS) | lasting | (this.session.exported.readWrite ? OpenFlag.reopen : 0);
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

  /** Has a disk thread answer the request. */
  async answerOnDisk(unsent?: SessionFiles['unsent']): Promise<Answer> {
    const { name, frame, request, ticket } = this.incoming;
    const input = { name, id: frame.id, features: this.session.features, request, ticket } as DiskRequest;
    const files: SessionFiles = { ...this.filesForTargets(), unsent, claim: this.claim };
    if (name === 'deliver') files.sessionClaim = this.session.claim;
    const result = await this.run('answer', input, files);
    this.late ||= result.findings.isRecalled === true;
    if (result.passed && this.incoming.changesFiles) this.retellNames(result);
    return Object.assign(result, {
      frame(): EncodedFrame {
        if (!result.value) throw new Error(`the disk gave no reply to ${name}`);
        const { buffer, byteOffset, length } = result.value;
        return { head: Buffer.from(buffer, byteOffset, length), tail: undefined, length };
      },
    });
  }

  /** Later edits may start at once, since the line keeps their order. */
  async edit(edit: Edit, { disk }: Descriptor): Promise<Edited> {
    const edited = this.session.line.add(edit, disk, this.claim);
    this.incoming.inLine = true;
    this.session.requests.advance();
    const result = await edited;
    this.late ||= result.late;
    return result;
  }

  async describe({ fd }: Descriptor): Promise<Attr> {
    return (await this.run('describe', fd)).value;
  }

  /** The caller must take over a descriptor that the job kept. */
  async run<T extends TaskName>(
    task: T,
    input: TaskInput<T>,
    sessionFiles?: SessionFiles,
  ): Promise<Success<TaskOutput<T>>> {
    const { session, incoming } = this;
    const party = { asker: session, disk: diskOf(incoming.inos[0] ?? 0n), changes: incoming.changesFiles };
    const result = await session.exported.run(task, input, party, sessionFiles);
    if (result.findings.watches.length > 0 || result.findings.watchLimitReached)
      session.exported.watches.lease(result.findings, [session]);
    this.late ||= result.late;
    if (result.error === 'superseded') session.onSuperseded();
    if (result.error === 'gone' || result.error === 'superseded') throw new Withdrawn();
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
      if (this.session.isClosing) throw new Withdrawn();
      this.checkWriteSwitch();
    }
  }

  checkWriteSwitch(): void {
    if (this.incoming.changesFiles && !this.session.exported.readWrite) throw new FsError('EROFS');
  }

  filesForTargets(): SessionFiles {
    let held: SessionFiles['held'];
    for (const target of this.incoming.targets) {
      // A missing handle is refused by the job, which may find the file by its path first.
      if (this.session.handles.find(target.handle)) this.handle(target.handle);
      const file = this.session.heldFiles.find(target);
      if (file) (held ??= new Map()).set(identityKey(file), this.retain(file).fd);
    }
    return { handles: this.usedHandles, held };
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

  private retain(file: Descriptor): Descriptor {
    file.retain();
    this.retained.push(file);
    return file;
  }

  /** News of a later change to the same name may have gone out before this reply. */
  private retellNames({ findings }: Result<unknown>): void {
    const { changes } = this.session.exported;
    const { name, newName } = this.incoming.request;
    for (const { number } of findings.watches) {
      for (const each of [name, newName]) if (each) changes.note(number, each, false);
    }
    void changes.flush();
  }
}
