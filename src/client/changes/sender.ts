// Every request that changes the server's files, or waits for such changes, leaves through here. Each is
// sent at once, in the order in which it was made. The linter gives no other file a `Remote` for changes.
import { FsError } from '../../protocol/errors';
import { type OperationName, type Request, operationNamed } from '../../protocol/operations';
import type { Node } from '../cache/cache';
import { Unreachable } from '../errors';
import type { OpenFile } from '../remote/open-file';
import type { Apply, CallOptions, Remote, TargetOf } from '../remote/remote';

export class Sender {
  /** The server's switch and this mount's own, together. */
  readWrite = false;

  /** Files that a change is waiting on the server for, with the number of such changes. */
  private readonly changing = new Map<Node, number>();

  constructor(private readonly remote: Remote<OperationName>) {}

  checkWritable(): void {
    if (!this.readWrite) throw new FsError('EROFS');
  }

  /** For a change that would be acknowledged before the server has it. */
  checkOnline(): void {
    if (this.remote.link.isOffline) throw new Unreachable();
  }

  isChangingItself(node: Node): boolean {
    return this.changing.has(node);
  }

  /** Whether such a change is under way for the node, or for a directory above it. */
  isChanging(node: Node): boolean {
    if (this.changing.size === 0) return false;
    for (let above: Node | undefined = node; above; above = above.parent)
      if (this.changing.has(above)) return true;
    return false;
  }

  /** No step on these files is accepted until `work` has ended. */
  async whileChanging<T>(nodes: Node[], work: () => Promise<T>): Promise<T> {
    const { changing } = this;
    for (const node of nodes) changing.set(node, (changing.get(node) ?? 0) + 1);
    try {
      return await work();
    } finally {
      for (const node of nodes) {
        const others = (changing.get(node) ?? 1) - 1;
        if (others > 0) changing.set(node, others);
        else changing.delete(node);
      }
    }
  }

  /** Steps have been accepted already, so they go whatever this mount's own switch says by now. */
  deliver(request: Request<'deliver'>, apply: Apply<'deliver', void>): Promise<void> {
    return this.remote.callPatiently('deliver', request, apply);
  }

  /** False if it fails, and then the server only keeps a small file for longer. */
  endJournal(journal: string): Promise<boolean> {
    return this.remote.callPatiently('endJournal', { journal }, () => true).catch(() => false);
  }

  send<N extends OperationName, T>(
    name: N,
    build: (targetOf: TargetOf) => Request<N>,
    apply: Apply<N, T>,
  ): Promise<T> {
    return this.remote.call(name, (targetOf) => this.permitted(name, build(targetOf)), apply);
  }

  sendOnFile<N extends OperationName, T>(
    file: OpenFile,
    name: N,
    build: (handle: number) => Request<N>,
    apply: Apply<N, T>,
    options?: CallOptions,
  ): Promise<T> {
    return this.remote.callOnFile(
      file,
      name,
      (handle) => this.permitted(name, build(handle)),
      apply,
      options,
    );
  }

  private permitted<N extends OperationName>(name: N, request: Request<N>): Request<N> {
    if (!this.readWrite && operationNamed(name).effect(request) !== 'none') throw new FsError('EROFS');
    return request;
  }
}
