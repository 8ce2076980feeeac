// A disk cache that is slow, and loses blocks. It is the `BlocksByKey` of client/disk-cache.
import { product } from './product.mjs';

const { digestOf } = product('protocol/digest');

export class DiskCache {
  #blocks = new Map();

  constructor(world) {
    this.world = world;
  }

  has(key) {
    return this.#blocks.has(key);
  }

  async load(key) {
    const { scheduler, random, setup } = this.world;
    const block = this.#blocks.get(key);
    await scheduler.sleep(random.fraction() * setup.diskMs);
    if (random.chance(0.9)) return block && { ...block, data: Buffer.from(block.data) };
    this.#blocks.delete(key);
    return undefined;
  }

  async peek(key) {
    return (await this.load(key))?.data;
  }

  async move(key, to) {
    const block = this.#blocks.get(key);
    if (this.#blocks.delete(key)) this.#blocks.set(to, block);
  }

  store(key, { data, stamp }) {
    this.#blocks.set(key, { data: Buffer.from(data), stamp, digest: digestOf(data) });
  }
}
