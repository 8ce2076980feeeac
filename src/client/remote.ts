// Calls about nodes. It names them for the server, and tries again when a name changed on the way.
import { FsError } from '../protocol/errors';
import { LIMITS } from '../protocol/limits';
import { type OperationName, type Request, operationNamed } from '../protocol/operations';
import type { Target } from '../protocol/structs';
import type { Node } from './cache/node';
import { type Tree, directoryOf } from './cache/tree';
import type { Apply, CallOptions, Session } from './session/session';

const MAX_ATTEMPTS = 4;
const CONTESTED_MS = 2000;

export type TargetOf = (node: Node, handle?: number) => Target;

export const isStale = (error: unknown): boolean =>
  error instanceof FsError && (error.code === 'ESTALE' || error.code === 'EBADF');

export class Remote {
  /** The server's switch and this mount's own, together. */
  readWrite = false;
  private lastHandle = 0;

  constructor(
    readonly session: Session,
    private readonly tree: Tree,
    private readonly openHandleOf: (node: Node) => number,
  ) {}

  newHandle(): number {
    this.lastHandle = (this.lastHandle % 0xffffffff) + 1;
    return this.lastHandle;
  }

  checkWritable(): void {
    if (!this.readWrite) throw new FsError('EROFS');
  }

  /** Names the node by an open handle if there is one, which survives renames and removal. */
  readonly targetOf: TargetOf = (node, handle = this.openHandleOf(node)) => {
    const { ino, generation } = node.attr;
    if (node === this.tree.root) return { handle: 0, path: '', ino: 0n, generation: 0 };
    const path = node.path ?? '';
    if (path.length > LIMITS.pathBytes) throw new FsError('ENAMETOOLONG');
    return { handle, path, ino, generation };
  };

  async call<N extends OperationName, T>(
    name: N,
    build: (targetOf: TargetOf) => Request<N>,
    apply: Apply<N, T>,
    options: CallOptions = { independent: true },
  ): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      const named: [Node, Target][] = [];
      const request = build((node, handle) => {
        const target = this.targetOf(node, handle);
        named.push([node, target]);
        return target;
      });
      if (operationNamed(name).effect(request) !== 'none') this.checkWritable();
      try {
        return await this.session.call(name, request, apply, options);
      } catch (error) {
        if (!isStale(error)) throw error;
      }
      // The server did nothing. News of a rename or a restart comes before its refusal.
      const renamed = named.some(([node, { path, handle }]) => handle !== 0 || (node.path ?? path) !== path);
      if (renamed && attempt < MAX_ATTEMPTS) continue;
      for (const [node] of named) this.distrustPath(node);
      throw new FsError('ESTALE');
    }
  }

  /** Fire and forget: closing cannot fail, and a lost session has closed it already. */
  closeHandle(handle: number, canWait = true): void {
    this.session
      .call('close', { handle }, () => undefined, { bookkeeping: true, independent: true, canWait })
      .catch(() => undefined);
  }

  /** For a while, lookups in the directory go to the server, which holds on to what they find. */
  contest(dir: Node): void {
    directoryOf(dir).contestedUntil = performance.now() + CONTESTED_MS;
  }

  /** The kernel answers ESTALE by looking the whole path up again, and that must reach the server. */
  private distrustPath(node: Node): void {
    if (node.lastParent) this.contest(node.lastParent);
    node.attrUntil = 0;
    for (let step: Node | undefined = node; step; step = step.parent) {
      for (const entry of step.entries) entry.until = 0;
    }
  }
}
