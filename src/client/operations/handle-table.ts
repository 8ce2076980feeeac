import { FsError } from '../../protocol/errors';

/** Gives the kernel numbers for things that it holds open. */
export class HandleTable<T> {
  private readonly items = new Map<number, T>();
  private last = 0;

  add(item: T): number {
    this.items.set(++this.last, item);
    return this.last;
  }

  get(handle: number): T {
    const item = this.items.get(handle);
    if (item === undefined) throw new FsError('EBADF');
    return item;
  }

  take(handle: number): T {
    const item = this.get(handle);
    this.items.delete(handle);
    return item;
  }
}
