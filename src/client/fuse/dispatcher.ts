// Routes the kernel's requests to their handlers, and turns failures into answers.
import type { Log } from '../../platform/log';
import { count } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import type { FileSystem } from '../file-system';
import { Unreachable } from '../session/session';
import { Opcode, opcodes, requests } from './abi';
import { attributeHandlers } from './attribute-handlers';
import { Context, type Handler } from './context';
import { directoryHandlers } from './directory-handlers';
import { fileHandlers } from './file-handlers';
import { lockHandlers } from './lock-handlers';
import { nameHandlers } from './name-handlers';
import type { KernelRequest } from './request';
import { WaitingCalls } from './waiting-calls';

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
/** The kernel tries these a second time after a failure, which would double the caller's wait. */
const RETRIED_BY_KERNEL = opcodes('lookup', 'getattr', 'read');

export class Dispatcher {
  private readonly context: Context;
  private readonly waiting = new WaitingCalls(() => this.fs.session.link.isSilent);
  /** The threads whose call has just timed out. */
  private readonly timeouts = new Map<number, { at: number; nameStood: boolean }>();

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
    if (request.opcode === Opcode.interrupt) return this.waiting.interrupt(request.read(count));
    const handler = HANDLERS.get(request.opcode);
    if (!handler) return request.fail('ENOSYS');
    if (this.isStranger(request)) return request.fail('EACCES');
    if (this.followsTimeout(request)) return this.giveUp(request);
    void this.run(handler, request);
  }

  failWaiting(): void {
    this.waiting.failAll();
  }

  private async run(handler: Handler, request: KernelRequest): Promise<void> {
    this.waiting.add(request);
    try {
      await handler(this.context, request, this.context.node(request.nodeId));
      // The change was made after all, and the kernel has not heard of it.
      if (request.abandoned && request.changesFiles) this.fs.onReset();
    } catch (error) {
      if (!(error instanceof FsError))
        this.log.error(`request ${request.opcode} failed: ${(error as Error).stack}`);
      if (error instanceof Unreachable) this.giveUp(request);
      else request.fail(error instanceof FsError && error.code !== 'ENOSYS' ? error.code : 'EIO');
    } finally {
      this.waiting.delete(request);
    }
  }

  /**
   * The kernel takes a failed lookup to mean that the name is gone: it cuts off programs inside and
   * detaches mounts on it. So a name that it holds stands, and the caller's next step fails instead.
   */
  private giveUp(request: KernelRequest): void {
    const { name } = request;
    const parent = this.fs.tree.byKernelId(request.nodeId);
    const node = name === undefined ? undefined : parent?.directory?.entries.get(name)?.node;
    // The kernel would follow a link without a next step.
    const stands = node !== undefined && node.lookups > 0 && node.attr.link === '';
    // Repeats do not extend the time, or a caller that keeps trying would never wait again.
    if (stands || !this.timeouts.has(request.pid))
      this.timeouts.set(request.pid, { at: performance.now(), nameStood: stands });
    if (stands) this.context.replyUntrusted(request, node);
    else request.fail('EIO');
  }

  private isStranger({ uid, opcode }: KernelRequest): boolean {
    return this.onlyUid !== undefined && uid !== this.onlyUid && uid !== 0 && !ON_OPEN_FILES.has(opcode);
  }

  private followsTimeout({ pid, opcode }: KernelRequest): boolean {
    if (this.timeouts.size === 0) return false;
    const now = performance.now();
    for (const [caller, { at }] of this.timeouts)
      if (now - at > KERNEL_RETRY_MS) this.timeouts.delete(caller);
    const timeout = this.timeouts.get(pid);
    if (!timeout || this.fs.session.link.connected) return false;
    return RETRIED_BY_KERNEL.has(opcode) || (timeout.nameStood && !ON_OPEN_FILES.has(opcode));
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
