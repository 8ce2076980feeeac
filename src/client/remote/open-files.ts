// The files that programs have open, by node.
import type { FsError } from '../../protocol/errors';
import { ACCESS_FLAGS, OpenFlag } from '../../protocol/structs';
import type { Cache, Node } from '../cache/cache';
import { OpenFile } from './open-file';

/** The flags that are sent again when the descriptor's file is reopened. */
const LASTING_FLAGS = ACCESS_FLAGS | OpenFlag.noAccessTime | OpenFlag.append;

export class OpenFiles {
  private readonly byNode = new Map<Node, OpenFile[]>();
  /** The one that `nodeWith` found last. */
  private latest: OpenFile | undefined;

  constructor(private readonly cache: Cache) {}

  /** How many files are open, each counted once. */
  get count(): number {
    return this.byNode.size;
  }

  get all(): OpenFile[] {
    return [...this.byNode.values()].flat();
  }

  get nodes(): Node[] {
    return [...this.byNode.keys()];
  }

  of(node: Node): OpenFile[] {
    return this.byNode.get(node) ?? [];
  }

  /** A handle that the server has for the node, or 0. */
  handleOf(node: Node): number {
    return this.byNode.get(node)?.find((file) => file.handle !== 0 && !file.failure)?.handle ?? 0;
  }

  nodeWith(handle: number): Node | undefined {
    if (this.latest?.handle !== handle) this.latest = this.all.find((file) => file.handle === handle);
    return this.latest?.node;
  }

  add(node: Node, flags: number, handle: number): OpenFile {
    const file = new OpenFile(node, flags & LASTING_FLAGS, handle);
    this.byNode.set(node, this.byNode.get(node)?.concat(file) ?? [file]);
    this.cache.onFileOpened(node, file);
    return file;
  }

  delete(file: OpenFile): void {
    const { node } = file;
    if (this.latest === file) this.latest = undefined;
    const others = this.of(node).filter((other) => other !== file);
    if (others.length > 0) this.byNode.set(node, others);
    else this.byNode.delete(node);
    this.cache.onFileClosed(node, file);
  }

  /** From now on every call on the descriptor fails, reads of cached pages too. */
  disable(file: OpenFile, failure: FsError): void {
    file.failure = failure;
    this.cache.blocks.doubt(file.node, 'tell-kernel');
  }
}
