// inotify reports writes to a file from O_TMPFILE, such as the copy that is kept of an emptied file, under `#` and its
// inode number. No client should hear of those. A real file may have such a name too, so each is looked at first.
import { LRUCache } from 'lru-cache';
import type { NameUpdate } from '../../protocol/messages';

const MADE_UP_NAME = /^#\d+$/;
const REMEMBERED_NAMES = 1024;

export class UnnamedFiles {
  /** By watch number and name. `real`: the name has been made, moved or removed. */
  private readonly kinds = new LRUCache<string, 'real' | 'unnamed'>({ max: REMEMBERED_NAMES });

  onEvent(watch: number, name: string, changesListing: boolean): void {
    if (changesListing && MADE_UP_NAME.test(name)) this.kinds.set(`${watch}${name}`, 'real');
  }

  /** Whether it tells of a write under a name that is not there, and has not been removed. */
  recognises(watch: number, { name, state, modified }: NameUpdate): boolean {
    if (!modified || state !== 'absent' || !MADE_UP_NAME.test(name)) return false;
    if (this.kinds.get(`${watch}${name}`) === 'real') return false;
    this.kinds.set(`${watch}${name}`, 'unnamed');
    return true;
  }

  has(watch: number, name: string): boolean {
    return this.kinds.size > 0 && this.kinds.peek(`${watch}${name}`) === 'unnamed';
  }
}
