// What this mount has written to a large file, block by block. Unless write-back vouches for it, a block
// answers nothing by itself: its digest is offered to the server, which sends the data only if it differs.
import type { Budget } from './budget';
import { BLOCK_BYTES, type Node } from './node';

/** One file must not push everything else out. */
const FILE_SHARE = 1 / 4;

export class WrittenBlocks {
  constructor(private readonly budget: Budget) {}

  /** From the block's start, and as far as it was written without a gap. */
  find(node: Node, index: number): Buffer | undefined {
    return node.writtenBlocks?.get(index);
  }

  record(node: Node, offset: number, data: Buffer): void {
    const blocks = (node.writtenBlocks ??= new Map<number, Buffer>());
    for (let done = 0; done < data.length;) {
      const index = Math.floor((offset + done) / BLOCK_BYTES);
      const start = (offset + done) % BLOCK_BYTES;
      const part = data.subarray(done, done + BLOCK_BYTES - start);
      done += part.length;
      const before = blocks.get(index);
      if (start > (before?.length ?? 0)) continue;
      if (!before && blocks.size * BLOCK_BYTES >= this.budget.limit * FILE_SHARE) continue;
      const { buffer } = before ?? Buffer.allocUnsafeSlow(BLOCK_BYTES);
      const block = Buffer.from(buffer, 0, Math.max(before?.length ?? 0, start + part.length));
      part.copy(block, start);
      blocks.set(index, block);
    }
    this.budget.charge(node);
  }

  /** The server has something else there. */
  discard(node: Node, index: number): void {
    if (node.writtenBlocks?.delete(index)) this.budget.charge(node);
  }
}
