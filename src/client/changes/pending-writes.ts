// The writes of each file that the server has not answered yet.
import type { Node } from '../cache/cache';

interface Pending {
  count: number;
  /** The file's least size once these writes are done. */
  end: number;
  /** Resolves when the last write and all before it are answered. */
  last: Promise<unknown>;
}

export class PendingWrites {
  private readonly byNode = new Map<Node, Pending>();

  get isEmpty(): boolean {
    return this.byNode.size === 0;
  }

  get nodes(): Node[] {
    return [...this.byNode.keys()];
  }

  of(node: Node): Readonly<Pending> | undefined {
    return this.byNode.get(node);
  }

  /** `onError` runs before the write stops counting. */
  add(node: Node, end: number, answered: Promise<void>, onError: (error: unknown) => void): void {
    const pending = this.byNode.get(node) ?? { count: 0, end: 0, last: Promise.resolve() };
    this.byNode.set(node, pending);
    pending.count++;
    pending.end = Math.max(pending.end, end);
    const finish = (): void => {
      if (--pending.count === 0) this.byNode.delete(node);
    };
    const finished = answered.then(finish, (error: unknown) => {
      onError(error);
      finish();
    });
    const earlier = pending.last;
    pending.last = finished.then(() => earlier);
  }
}
