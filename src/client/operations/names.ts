// Looking up, making, moving and removing names.
import type { Soon } from '../../platform/soon';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { RenameFlag } from '../../protocol/structs';
import { type Entry, type Found, type Node, type Place, lastKnownAt } from '../cache/cache';
import { isStale, waitForOthers } from '../errors';
import type { Caller, HeldName, Name, NameOperations, NewMode, Replier, ShownName } from '../file-system';
import { isCheapToList } from '../reads/reads';
import { creationBy, placeOf } from './arguments';
import type { Context } from './context';
import type { HiddenOwners } from './hidden-owners';
import { orFromCache } from './offline';
import { replyWithName } from './showing';

export class Names implements NameOperations {
  constructor(
    private readonly context: Context,
    private readonly hiddenOwners: HiddenOwners,
  ) {}

  lookup(name: Name, reply: Replier<ShownName>): Soon<void> {
    const { context } = this;
    const place = placeOf(context, name);
    const found = orFromCache(context, () => this.find(place));
    if (!(found instanceof Promise)) return replyWithName(context, found, reply);
    return found.then(
      (answer) => replyWithName(context, answer, reply),
      (error: unknown) => {
        // Nothing is found in a directory that is known to have gone.
        throw isStale(error) && place.parent.attr.nlink === 0 ? new FsError('ENOENT') : error;
      },
    );
  }

  forget(inode: number, references: number): void {
    this.context.cache.kernel.forget(inode, references);
  }

  async mkdir(caller: Caller, name: Name, mode: NewMode, reply: Replier<ShownName>): Promise<void> {
    const { context } = this;
    const made = await context.changes.names.mkdir(placeOf(context, name), creationBy(context, caller, mode));
    replyWithName(context, made, reply);
  }

  async mknod(
    caller: Caller,
    name: Name,
    mode: NewMode,
    rdev: number,
    reply: Replier<ShownName>,
  ): Promise<void> {
    const { context } = this;
    const creation = creationBy(context, caller, mode);
    replyWithName(context, await context.changes.names.mknod(placeOf(context, name), rdev, creation), reply);
  }

  async symlink(caller: Caller, name: Name, link: string, reply: Replier<ShownName>): Promise<void> {
    const { context } = this;
    const owner = context.ids.ownerFor(caller);
    replyWithName(context, await context.changes.names.symlink(placeOf(context, name), link, owner), reply);
  }

  async link(name: Name, inode: number, reply: Replier<ShownName>): Promise<void> {
    const { context } = this;
    const node = context.cache.kernel.node(inode);
    replyWithName(context, await context.changes.names.link(placeOf(context, name), node), reply);
  }

  unlink(name: Name): Soon<void> {
    return this.remove('unlink', name);
  }

  rmdir(name: Name): Soon<void> {
    return this.remove('rmdir', name);
  }

  async rename(fromName: Name, toName: Name, flags: number): Promise<void> {
    if (flags & ~(RenameFlag.noReplace | RenameFlag.exchange)) throw new FsError('EINVAL');
    const from = placeOf(this.context, fromName);
    const to = placeOf(this.context, toName);
    if (!(flags & RenameFlag.exchange)) await this.hiddenOwners.beforeRename(from, to);
    await this.context.changes.names.rename(from, to, flags);
  }

  held(name: Name): HeldName | undefined {
    const node = this.heldNode(name);
    return (
      node && { path: node.path, isDirectory: node.directory !== undefined, isSymlink: node.attr.link !== '' }
    );
  }

  repeatHeld(name: Name, reply: Replier<ShownName>): void {
    const node = this.heldNode(name);
    if (node) this.context.cache.inodes.expireAttributes(node);
    replyWithName(this.context, { node }, reply);
  }

  private find(place: Place): Soon<Found> {
    const { cache, reads } = this.context;
    const { parent } = place;
    if (place.name.length > LIMITS.nameBytes) throw new FsError('ENAMETOOLONG');
    this.context.changes.onUsed(parent);
    this.context.pins.onUsed();
    const entry = cache.names.lookup(place);
    reads.counts.metadata[entry ? 'hits' : 'misses']++;
    const listing = entry ? undefined : reads.listings.underWay(parent);
    if (!listing || !isCheapToList(parent)) return this.orAsk(place, entry);
    return waitForOthers(listing).then(() => this.orAsk(place, cache.names.lookup(place)));
  }

  private orAsk(place: Place, entry: Entry | undefined): Soon<Found> {
    const { reads } = this.context;
    // The program's own request goes before any that fetch ahead.
    const found = entry ? { entry } : reads.metadata.lookup(place);
    reads.onLookup(place.parent, entry !== undefined);
    return found;
  }

  private remove(operation: 'unlink' | 'rmdir', name: Name): Soon<void> {
    const place = placeOf(this.context, name);
    this.hiddenOwners.beforeRemoval(place);
    return this.context.changes.names.remove(operation, place);
  }

  private heldNode({ directory, name }: Name): Node | undefined {
    const parent = this.context.cache.kernel.find(directory);
    const node = parent && lastKnownAt({ parent, name });
    return node && node.kernelReferences > 0 ? node : undefined;
  }
}
