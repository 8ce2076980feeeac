// Routes the kernel's requests to their handlers, and turns failures into answers.
import type { Log } from '../../platform/log';
import { count } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import type { Node } from '../cache/node';
import type { FileSystem } from '../file-system';
import { Unreachable } from '../session/session';
import { ON_OPEN_FILES, Opcode, opcodes, requests } from './abi';
import { attributeHandlers } from './attribute-handlers';
import { Context, type Handler } from './context';
import { directoryHandlers } from './directory-handlers';
import { fileHandlers } from './file-handlers';
import { lockHandlers } from './lock-handlers';
import { nameHandlers } from './name-handlers';
import type { KernelRequest } from './request';
import { Strangers } from './strangers';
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

/** The kernel tries these a second time after a failure, which would double the caller's wait. */
const RETRIED_BY_KERNEL = opcodes('lookup', 'getattr', 'read');

export class Dispatcher {
  private readonly context: Context;
  private readonly strangers: Strangers;
  private readonly waiting = new WaitingCalls(() => this.fs.session.link.isSilent);
  /** The threads whose call has just timed out. */
  private readonly timeouts = new Map<number, { at: number; nameStood: boolean }>();

  constructor(
    private readonly fs: FileSystem,
    private readonly log: Log,
  ) {
    this.context = new Context(fs);
    this.strangers = new Strangers(fs);
  }

  dispatch(request: KernelRequest): void {
    if (request.opcode === Opcode.forget) return this.forget(request.nodeId, request.read(count));
    if (request.opcode === Opcode.batchForget) return this.forgetBatch(request);
    if (request.opcode === Opcode.interrupt) return this.waiting.interrupt(request.read(count));
    const handler = HANDLERS.get(request.opcode);
    if (!handler) return request.fail('ENOSYS');
    if (this.strangers.isStranger(request))
      return void this.strangers.turnAway(request, this.heldNode(request));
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
    const node = this.heldNode(request);
    // The kernel would follow a link without a next step.
    const stands = node?.attr.link === '';
    // Repeats do not extend the time, or a caller that keeps trying would never wait again.
    if (stands || !this.timeouts.has(request.pid))
      this.timeouts.set(request.pid, { at: performance.now(), nameStood: stands });
    if (stands) this.context.replyUntrusted(request, node);
    else request.fail('EIO');
  }

  /** What a lookup's name led to when the kernel last asked, if the kernel still has that. */
  private heldNode({ name, nodeId }: KernelRequest): Node | undefined {
    const node =
      name === undefined ? undefined : this.fs.tree.byKernelId(nodeId)?.directory?.entries.get(name)?.node;
    return node && node.lookups > 0 ? node : undefined;
  }

  private followsTimeout({ pid, opcode }: KernelRequest): boolean {
    if (this.timeouts.size === 0) return false;
    const now = performance.now();
    for (const [caller, { at }] of this.timeouts)
      if (now - at > KERNEL_RETRY_MS) this.timeouts.delete(caller);
    const timeout = this.timeouts.get(pid);
    if (!timeout || this.fs.session.link.connected) return false;
    // An unlock has to be queued, or the lock would stay.
    const followsPath = !ON_OPEN_FILES.has(opcode) && opcode !== Opcode.setlk && opcode !== Opcode.setlkw;
    return RETRIED_BY_KERNEL.has(opcode) || (timeout.nameStood && followsPath);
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
