// Routes the kernel's requests to their handlers, and deals with callers that cannot wait any longer.
import type { Log } from '../../platform/log';
import { isBeingKilled } from '../../platform/process';
import { count } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import type { FileSystem } from '../file-system';
import { Unreachable } from '../session/session';
import { Opcode, requests } from './abi';
import { attributeHandlers } from './attribute-handlers';
import { Context, type Handler } from './context';
import { directoryHandlers } from './directory-handlers';
import { fileHandlers } from './file-handlers';
import { lockHandlers } from './lock-handlers';
import { nameHandlers } from './name-handlers';
import type { KernelRequest } from './request';

const KILL_CHECK_MS = 100;
const KERNEL_RETRY_MS = 50;

const HANDLERS = new Map<number, Handler>(
  Object.entries({
    ...nameHandlers,
    ...directoryHandlers,
    ...attributeHandlers,
    ...fileHandlers,
    ...lockHandlers,
  }).map(([name, handler]) => [Opcode[name as keyof typeof Opcode], handler]),
);

const opcodes = (...names: (keyof typeof Opcode)[]): Set<number> =>
  new Set(names.map((name) => Opcode[name]));

/** Requests on something already open, which may come from any process or from the kernel itself. */
const ON_OPEN_FILES = opcodes(
  'read',
  'write',
  'flush',
  'release',
  'fsync',
  'readdirplus',
  'releasedir',
  'fsyncdir',
);
const CHANGES = opcodes(
  'setattr',
  'symlink',
  'mknod',
  'mkdir',
  'unlink',
  'rmdir',
  'rename',
  'rename2',
  'link',
  'create',
);
const RETRIED_BY_KERNEL = opcodes('lookup', 'getattr', 'read');

export class Dispatcher {
  private readonly context: Context;
  private readonly waiting = new Map<number, KernelRequest>();
  private readonly timedOutAt = new Map<number, number>();
  private killCheck: NodeJS.Timeout | undefined;

  /** With `onlyUid`, the kernel lets everyone in, and all but that user and root are turned away here. */
  constructor(
    private readonly fs: FileSystem,
    private readonly onlyUid: number | undefined,
    private readonly log: Log,
  ) {
    this.context = new Context(fs);
  }

  dispatch(request: KernelRequest): void {
    if (request.opcode === Opcode.forget) return this.forget(request.nodeId, request.read(count));
    if (request.opcode === Opcode.batchForget) return this.forgetBatch(request);
    if (request.opcode === Opcode.interrupt) return this.interrupt(request.read(count));
    const handler = HANDLERS.get(request.opcode);
    if (!handler) return request.fail('ENOSYS');
    if (this.isStranger(request)) return request.fail('EACCES');
    if (this.isRetryAfterTimeout(request)) return request.fail('EIO');
    void this.run(handler, request);
  }

  failWaiting(): void {
    for (const request of this.waiting.values()) request.fail('EIO');
  }

  private async run(handler: Handler, request: KernelRequest): Promise<void> {
    this.waiting.set(request.unique, request);
    this.killCheck ??= setInterval(() => this.releaseKilledCallers(), KILL_CHECK_MS).unref();
    try {
      await handler(this.context, request, this.context.node(request.nodeId));
      // The change was made after all, and the kernel has not heard of it.
      if (!request.delivered && request.interrupted && CHANGES.has(request.opcode)) this.fs.onReset();
    } catch (error) {
      if (!(error instanceof FsError))
        this.log.error(`request ${request.opcode} failed: ${(error as Error).stack}`);
      if (error instanceof Unreachable) this.timedOutAt.set(request.pid, performance.now());
      request.fail(error instanceof FsError && error.code !== 'ENOSYS' ? error.code : 'EIO');
    } finally {
      this.waiting.delete(request.unique);
    }
  }

  private isStranger({ uid, opcode }: KernelRequest): boolean {
    return this.onlyUid !== undefined && uid !== this.onlyUid && uid !== 0 && !ON_OPEN_FILES.has(opcode);
  }

  /** The kernel tries some failed calls a second time, which would double the caller's wait. */
  private isRetryAfterTimeout({ pid, opcode }: KernelRequest): boolean {
    if (this.timedOutAt.size === 0) return false;
    const now = performance.now();
    for (const [caller, at] of this.timedOutAt)
      if (now - at > KERNEL_RETRY_MS) this.timedOutAt.delete(caller);
    return this.timedOutAt.has(pid) && RETRIED_BY_KERNEL.has(opcode) && !this.fs.session.link.connected;
  }

  /** As on a local disk, a signal that the caller survives breaks off only a wait for a lock. */
  private interrupt(unique: number): void {
    const request = this.waiting.get(unique);
    if (request) request.interrupted = true;
  }

  /** A dying process closes its files with no interrupt to say so. */
  private releaseKilledCallers(): void {
    for (const request of this.waiting.values()) {
      const suspect = request.interrupted || request.opcode === Opcode.flush;
      if (suspect && !request.answered && isBeingKilled(request.pid)) request.fail('EINTR');
    }
    if (this.waiting.size > 0) return;
    clearInterval(this.killCheck);
    this.killCheck = undefined;
  }

  private forgetBatch(request: KernelRequest): void {
    for (let left = request.read(requests.batchForget).total; left > 0; left--) {
      const { id, lookups } = request.read(requests.forget);
      this.forget(id, lookups);
    }
  }

  private forget(id: number, lookups: number): void {
    const node = this.fs.tree.byKernelId(id);
    if (node) this.fs.tree.forget(node, lookups);
  }
}
