// Counts, on each file, the changes that are unanswered and in no journal, and tells the block store what they do.
import type { BlockStore } from './block-store';
import { type LocalChange, sizeSetBy } from './local-change';
import type { Node } from './node';

/** Whether the change produces data on the server that the client never sees. */
const isMadeOnServer = ({ kind }: LocalChange): boolean => kind === 'allocate' || kind === 'copy';

const isEdit = (change: LocalChange): boolean =>
  change.kind === 'write' ||
  isMadeOnServer(change) ||
  sizeSetBy(change) !== undefined ||
  (change.kind === 'setattr' && change.mtime.set !== 'keep');

export class UnderWay {
  constructor(private readonly blocks: BlockStore) {}

  /** `nodes` are the files that the change affects. */
  add(change: LocalChange, nodes: Node[]): void {
    for (const node of nodes) {
      node.changesUnderWay++;
      if (!isEdit(change)) continue;
      this.blocks.beforeEdit(node);
      node.editsUnderWay++;
      const size = sizeSetBy(change);
      if (change.kind === 'write') this.blocks.recordWrite(node, change.offset, change.data, change.isAppend);
      else if (size !== undefined) this.blocks.recordResize(node, size, false);
      else if (isMadeOnServer(change)) this.blocks.discard(node);
    }
  }

  /** Call it after the cache has been given the answer. */
  remove(change: LocalChange, nodes: Node[], isDone: boolean): void {
    for (const node of nodes) {
      node.changesUnderWay--;
      if (!isEdit(change)) continue;
      node.editsUnderWay--;
      if (!isDone || isMadeOnServer(change)) this.blocks.discard(node);
      this.blocks.settle(node);
    }
  }
}
