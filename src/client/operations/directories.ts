// Open directories.
import { FsError } from '../../protocol/errors';
import { AttrFlag, FileType, typeOf } from '../../protocol/structs';
import { type ListedName, type Node, directoryOf } from '../cache/cache';
import type { DirectoryEntry, DirectoryOperations, DirectoryPage, Replier } from '../file-system';
import type { Attributes } from './attributes';
import type { Context } from './context';
import { HandleTable } from './handle-table';
import { showName, takeBack } from './showing';

interface OpenDirectory {
  readonly dir: Node;
  /** The names when reading began, so that a change neither repeats nor skips an entry. */
  names: ListedName[] | undefined;
}

const DOTS = 2;

const dotsOf = (dir: Node): ListedName[] => [
  { name: '.', ino: dir.attr.ino, type: FileType.directory },
  { name: '..', ino: (dir.parent ?? dir).attr.ino, type: FileType.directory },
];

export class Directories implements DirectoryOperations {
  private readonly handles = new HandleTable<OpenDirectory>();

  constructor(
    private readonly context: Context,
    private readonly attributes: Attributes,
  ) {}

  async open(inode: number, reply: Replier<number>): Promise<void> {
    const { cache, drops } = this.context;
    const dir = cache.kernel.node(inode);
    // This is the one step of a walk at which the kernel holds no lock that eviction needs.
    if (drops.isFarBehind) await drops.whenDropped('all');
    if (!cache.trust.mayOpenDirectory(dir)) await this.attributes.refresh(dir, 'tell-kernel');
    if (!cache.trust.mayOpenDirectory(dir)) throw new FsError('EACCES');
    cache.listings.onOpened(dir);
    const handle = this.handles.add({ dir, names: undefined });
    if (!reply(handle)) this.release(handle);
  }

  async read(handle: number, offset: number, page: DirectoryPage): Promise<void> {
    const open = this.handles.get(handle);
    const { dir } = open;
    if (offset === 0 || !open.names) open.names = dotsOf(dir).concat(await this.currentNames(dir));
    const entries = this.fill(page, dir, open.names, offset);
    if (!page.reply(entries)) for (const { shown } of entries) takeBack(this.context, shown);
  }

  async sync(inode: number, dataOnly: boolean): Promise<void> {
    const dir = this.context.cache.kernel.node(inode);
    if (dir.attr.nlink > 0) await this.context.changes.data.syncDirectory(dir, dataOnly);
  }

  release(handle: number): void {
    this.context.cache.listings.onClosed(this.handles.take(handle).dir);
  }

  private async currentNames(dir: Node): Promise<ListedName[]> {
    const { cache, reads } = this.context;
    const { isStrict } = cache.trust;
    // A listing that began before this call may be too old for it.
    if (isStrict) await reads.listings.underWay(dir)?.catch(() => undefined);
    const cached = cache.trust.mayAnswerListing(dir);
    reads.counts.metadata[cached ? 'hits' : 'misses']++;
    const listed = cached ? undefined : reads.listings.list(dir);
    if (!isStrict) reads.prefetcher.onListing(dir);
    await listed;
    return cache.listings.namesIn(dir);
  }

  /** Shows names from `offset` on while they fit. */
  private fill(page: DirectoryPage, dir: Node, names: ListedName[], offset: number): DirectoryEntry[] {
    const { context } = this;
    const known = directoryOf(dir).entries;
    const searchable = (dir.attr.flags & AttrFlag.execute) !== 0;
    const entries: DirectoryEntry[] = [];
    for (let index = offset, listed = names[index]; listed; listed = names[++index]) {
      const { name } = listed;
      const entry = known.get(name);
      const node = entry?.node;
      if (!node && index >= DOTS && context.cache.trust.isKnownAbsent(dir, name)) continue;
      if (!page.reserve(name)) break;
      entries.push({
        name,
        ino: node?.attr.ino ?? listed.ino,
        type: node ? typeOf(node.attr.mode) : listed.type,
        nextOffset: index + 1,
        shown: showName(context, searchable && node ? { entry } : {}),
      });
    }
    return entries;
  }
}
