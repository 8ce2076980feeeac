// Open directories.
import { FsError } from '../../protocol/errors';
import { AttrFlag, FileType, typeOf } from '../../protocol/structs';
import { DOTS, type ListedName, type Node, directoryOf } from '../cache/cache';
import type { DirectoryEntry, DirectoryOperations, DirectoryPage, Opened, Replier } from '../file-system';
import { type DirectoryStream, TooLargeToHold } from '../reads/reads';
import type { Attributes } from './attributes';
import type { Context } from './context';
import { HandleTable } from './handle-table';
import { orFromCache } from './offline';
import { showName, takeBack } from './showing';

interface OpenDirectory {
  readonly dir: Node;
  /** The kernel caches what this descriptor reads, and may answer its reads from that cache. */
  readonly usesPages: boolean;
  /** The names when reading began, so that a change neither repeats nor skips an entry. */
  names: ListedName[] | undefined;
  /** In place of `names`, if there are too many. */
  stream?: DirectoryStream;
}

const dotsOf = (dir: Node): ListedName[] => [
  { name: '.', ino: dir.shownIno, type: FileType.directory, position: 1 },
  { name: '..', ino: (dir.parent ?? dir).shownIno, type: FileType.directory, position: DOTS },
];

/** By bisection, since a large directory takes thousands of reads. */
function firstAfter(names: ListedName[], position: number): number {
  let [low, high] = [0, names.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((names[middle] as ListedName).position > position) high = middle;
    else low = middle + 1;
  }
  return low;
}

export class Directories implements DirectoryOperations {
  private readonly handles = new HandleTable<OpenDirectory>();

  constructor(
    private readonly context: Context,
    private readonly attributes: Attributes,
  ) {}

  async open(inode: number, reply: Replier<Opened>): Promise<void> {
    const { cache, drops, reads } = this.context;
    const dir = cache.kernel.node(inode);
    // This is the one step of a walk at which the kernel holds no lock that eviction needs.
    if (drops.isFarBehind) await drops.whenDropped('all');
    if (!cache.trust.mayOpenDirectory(dir)) await this.attributes.refresh(dir, 'tell-kernel');
    if (!cache.trust.mayOpenDirectory(dir)) throw new FsError('EACCES');
    cache.listings.onOpened(dir);
    this.context.changes.onUsed(dir);
    const pages = cache.kernel.grantListing(dir);
    const handle = this.handles.add({ dir, usesPages: pages !== 'bypass', names: undefined });
    if (!reply({ handle, pages })) return this.release(handle);
    if (pages !== 'keep') return;
    // The kernel has the listing cached and will send no read, so count the use here.
    cache.listings.onUsed(dir);
    reads.counts.metadata.hits++;
    reads.onListing(dir);
  }

  async read(handle: number, offset: number, page: DirectoryPage): Promise<void> {
    const open = this.handles.get(handle);
    if (offset === 0 || !(open.names ?? open.stream)) await this.start(open);
    const { dir, names = [], stream } = open;
    const entries = stream
      ? await this.fillFromStream(page, dir, stream, offset)
      : this.fill(page, dir, names, offset);
    if (open.usesPages && offset === 0) this.context.cache.kernel.onListingFilled(dir);
    if (!page.reply(entries)) for (const { shown } of entries) takeBack(this.context, shown);
  }

  async sync(inode: number, dataOnly: boolean): Promise<void> {
    const dir = this.context.cache.kernel.node(inode);
    await this.context.changes.data.syncDirectory(dir, dataOnly);
  }

  release(handle: number): void {
    const { dir, stream, usesPages } = this.handles.take(handle);
    if (usesPages) this.context.cache.kernel.onListingClosed(dir);
    stream?.close();
    this.context.cache.listings.onClosed(dir);
  }

  private async start(open: OpenDirectory): Promise<void> {
    const { cache, reads } = this.context;
    const { dir } = open;
    open.stream?.close();
    open.names = open.stream = undefined;
    try {
      if (cache.trust.mayAnswerListing(dir) || !reads.listings.looksTooLarge(dir))
        open.names = dotsOf(dir).concat(await orFromCache(this.context, () => this.currentNames(dir)));
    } catch (error) {
      if (!(error instanceof TooLargeToHold)) throw error;
    }
    if (open.names) return;
    // A stream bypasses the overlay, so the server must first have this mount's changes.
    await this.context.remote.ahead.untilAnswered(dir.pending?.effects.at(-1)?.number ?? 0, dir);
    open.stream = reads.listings.stream(dir);
  }

  /** The kernel gets only the names, or it would keep every one of the files in memory here. */
  private async fillFromStream(
    page: DirectoryPage,
    dir: Node,
    stream: DirectoryStream,
    offset: number,
  ): Promise<DirectoryEntry[]> {
    await stream.seek(Math.max(offset - DOTS, 0));
    const dots = dotsOf(dir);
    const entries: DirectoryEntry[] = [];
    for (let index = offset; ; index++) {
      const listed = index < DOTS ? dots[index] : stream.names[index - DOTS - stream.start];
      if (!listed || !page.reserve(listed.name)) return entries;
      const { name, ino, type } = listed;
      entries.push({ name, ino, type, nextOffset: index + 1, shown: { file: undefined, keepMs: 0 } });
    }
  }

  private async currentNames(dir: Node): Promise<ListedName[]> {
    const { cache, reads } = this.context;
    // A listing that began before this call may be too old for it.
    if (cache.trust.isStrict) await reads.listings.underWay(dir)?.catch(() => undefined);
    const cached = cache.trust.mayAnswerListing(dir);
    reads.counts.metadata[cached ? 'hits' : 'misses']++;
    const listed = cached ? undefined : reads.listings.list(dir);
    reads.onListing(dir);
    await listed;
    return cache.listings.namesIn(dir);
  }

  /** Shows the names after the position `offset` while they fit. */
  private fill(page: DirectoryPage, dir: Node, names: ListedName[], offset: number): DirectoryEntry[] {
    const { context } = this;
    const known = directoryOf(dir).entries;
    const searchable = (dir.attr.flags & AttrFlag.execute) !== 0;
    const entries: DirectoryEntry[] = [];
    for (let index = firstAfter(names, offset), listed = names[index]; listed; listed = names[++index]) {
      const { name } = listed;
      const entry = known.get(name);
      const node = entry?.node;
      if (!node && index >= DOTS && context.cache.trust.isKnownAbsent(dir, name)) continue;
      if (!page.reserve(name)) break;
      entries.push({
        name,
        ino: node?.shownIno ?? listed.ino,
        type: node ? typeOf(node.attr.mode) : listed.type,
        nextOffset: listed.position,
        shown: showName(context, searchable && node ? { entry } : {}),
      });
    }
    return entries;
  }
}
