// Some descriptors write past the kernel's pages (`OpenFile.bypassesPages`). If another descriptor has read or mapped
// the file, its pages must be dropped before such a write returns. Linux does part of that from 6.6 on.
import type { Soon } from '../../platform/soon';
import type { Node } from '../cache/cache';
import type { Context } from './context';

interface Write {
  node: Node;
  offset: number;
  data: Buffer;
}

export class WritesPastPages {
  private readonly underWay = new Set<Write>();

  constructor(private readonly context: Context) {}

  /** `written` ends once new reads find the data. */
  async dropOldPages(node: Node, offset: number, data: Buffer, written: Soon<void>): Promise<void> {
    const write = { node, offset, data: Buffer.from(data) };
    this.underWay.add(write);
    try {
      await written;
      this.context.cache.kernel.dropAnyPages(node);
      await this.context.drops.whenDropped('inodes');
    } finally {
      this.underWay.delete(write);
    }
  }

  /** A mapping's page that was read before such a write would undo it, so the write's bytes are copied into it. */
  mend(node: Node, offset: number, pages: Buffer): void {
    for (const write of this.underWay) {
      const start = write.offset - offset;
      if (write.node === node && start > -write.data.length)
        write.data.copy(pages, Math.max(start, 0), Math.max(-start, 0));
    }
  }
}
