// The directories that a walk may reach next, in depth-first order from where it is.
import type { Node } from '../cache/cache';

export class Frontier {
  /** How many directories have left the stack to be listed, and will come back. */
  awaited = 0;
  private readonly stack: Node[] = [];
  private readonly reached = new WeakSet<Node>();
  private readonly expanded = new WeakSet<Node>();
  /** The directories whose ancestors up to `top` have been queued already. */
  private climbed = { top: undefined as Node | undefined, from: new WeakSet<Node>() };

  /** Puts `dir` next, and the directories above it, as far as `top`, last. */
  moveTo(dir: Node, top: Node): void {
    if (this.climbed.top !== top) this.climbed = { top, from: new WeakSet() };
    const { from } = this.climbed;
    for (let above = dir; above !== top && above.parent && !from.has(above);) {
      from.add(above);
      above = above.parent;
      if (!this.reached.has(above)) this.stack.unshift(above);
      this.reached.add(above);
    }
    this.reached.add(dir);
    this.push(dir);
  }

  push(dir: Node): void {
    if (!this.expanded.has(dir)) this.stack.push(dir);
  }

  next(): Node | undefined {
    let dir = this.stack.pop();
    while (dir && this.expanded.has(dir)) dir = this.stack.pop();
    return dir;
  }

  /** Replaces a listed directory by its subdirectories, once. */
  expand(dir: Node, children: (Node | undefined)[]): void {
    if (this.expanded.has(dir)) return;
    this.expanded.add(dir);
    for (const child of children.reverse()) {
      if (!child?.directory) continue;
      this.reached.add(child);
      this.push(child);
    }
  }
}
