// Reading and changing a file's attributes.
import { sleep } from '../../platform/clock';
import { type Soon, after } from '../../platform/soon';
import { FsError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import type { Reply } from '../../protocol/operations';
import { AttrFlag, isDirectory, isRegular } from '../../protocol/structs';
import type { KernelView, Node } from '../cache/cache';
import { Unreachable, isStale } from '../errors';
import type { AttributeOperations, Caller, NewAttributes, Replier, ShownAttributes } from '../file-system';
import type { OpenFile } from '../remote/open-file';
import { mayLeadOutside } from './containment';
import type { Context } from './context';
import type { HandleTable } from './handle-table';
import type { HiddenOwners } from './hidden-owners';
import { mayHideMappedData, writeOutMappings } from './kernel-sync';
import { untilOffline } from './offline';
import { dropPrivilegeBits } from './privilege-bits';
import { showAttributes, showWithoutCaching } from './showing';

/** Bounds the wait for drops, since one may be waiting for a lock that this very program holds. */
const LONGEST_HOLD_MS = 100;
const SAME_OWNER = 2 ** 32 - 1;
const ACCESS_BITS = AttrFlag.read | AttrFlag.write | AttrFlag.execute;

export class Attributes implements AttributeOperations {
  constructor(
    private readonly context: Context,
    private readonly handles: HandleTable<OpenFile>,
    private readonly hiddenOwners: HiddenOwners,
  ) {}

  get hasBirthTimes(): boolean {
    return this.context.remote.has(Feature.birthTimes);
  }

  async get(inode: number, asker: 'program' | 'kernel', reply: Replier<ShownAttributes>): Promise<void> {
    const { context } = this;
    const { cache, drops } = context;
    const node = cache.kernel.node(inode);
    const { dropsDone } = node;
    // A walk of one huge directory must not take names faster than the kernel gives them back.
    if (asker === 'program' && drops.isFarBehind && !node.directory)
      await Promise.race([drops.whenDropped('all'), sleep(context.clock, LONGEST_HOLD_MS)]);
    if (asker === 'program' && mayHideMappedData(context, node)) await writeOutMappings(context, node);
    const version = cache.trust.versionOfData(node);
    // The size counts the writes under way, so a read need not wait for them.
    const refreshing = this.refresh(node, 'kernel-knows', asker === 'program');
    if (refreshing) await refreshing;
    // A read may be waiting for this reply, and must not find the old pages. With a new size the kernel
    // drops them itself, and after a drop of ours it would ignore the reply, and keep its older size.
    const mayReadOldPages = node.readerCount > 0 && !cache.trust.isDataCurrent(node, version);
    if (mayReadOldPages && node.attr.size === node.kernelSize) await drops.whenDropped('inodes');
    const { kernelSize } = node;
    reply(showAttributes(context, node));
    if (node.dropsDone !== dropsDone) cache.kernel.onSizeShown(node, kernelSize);
  }

  set(
    caller: Caller,
    inode: number,
    handle: number | undefined,
    wanted: NewAttributes,
    reply: Replier<ShownAttributes>,
  ): Soon<void> {
    const { context } = this;
    const { cache, changes, ids } = context;
    const node = cache.kernel.node(inode);
    const { mode, uid, gid, size, atime, mtime } = wanted;
    changes.checkWritable();
    this.hiddenOwners.onChown(node, wanted);
    const onServer = {
      mode,
      uid: uid === undefined ? undefined : ids.users.replacing(node.attr.uid, uid),
      gid: gid === undefined ? undefined : ids.groups.replacing(node.attr.gid, gid),
      size,
      atime,
      mtime,
    };
    const setsSizeOrOwner = size !== undefined || uid !== undefined || gid !== undefined;
    const setsNothing =
      !setsSizeOrOwner && mode === undefined && atime.set === 'keep' && mtime.set === 'keep';
    // chown(-1, -1) names nothing, yet moves the ctime.
    if (setsNothing && handle === undefined) onServer.uid = SAME_OWNER;
    const file = handle === undefined ? undefined : this.handles.get(handle);
    // A request that sets nothing is also how the kernel announces a write that must clear setuid or setgid.
    // The kernel learns the new mode from the reply: a drop would wait for the truncation, and so for us.
    const changed = after(
      changes.attributes.set(node, onServer, file),
      () => (setsNothing || setsSizeOrOwner) && dropPrivilegeBits(context, caller, node, file),
    );
    // Not cacheable, since the kernel would apply this reply even after a newer drop.
    return after(changed, () => void reply(showWithoutCaching(context, node)));
  }

  readLink(inode: number): string {
    const { cache, linksStayIn } = this.context;
    const node = cache.kernel.node(inode);
    // The kernel does not say whether it means to follow the link.
    if (linksStayIn !== undefined && mayLeadOutside(node, linksStayIn)) throw new FsError('EPERM');
    return node.attr.link;
  }

  async checkAccess(inode: number, wanted: number): Promise<void> {
    const node = this.context.cache.kernel.node(inode);
    if (wanted & AttrFlag.write && (isRegular(node.attr.mode) || isDirectory(node.attr.mode)))
      this.context.changes.checkWritable();
    await this.refresh(node, 'tell-kernel');
    if (node.attr.link === '' && wanted & ACCESS_BITS & ~node.attr.flags) throw new FsError('EACCES');
  }

  async diskUsage(inode: number): Promise<Reply<'statfs'>> {
    const { cache, changes, reads, remote } = this.context;
    const node = cache.kernel.node(inode);
    // `rm -r` asks, and with write-back it must not wait for the server.
    const dir = remote.isHeld(node) ? undefined : node.directory ? node : node.parent;
    return (
      (dir && changes.gateway.writeBack?.server.usageAfterBacklog(dir)) ?? reads.metadata.diskUsage(node)
    );
  }

  /** Makes `node.attr` fit to show. */
  refresh(node: Node, view: KernelView, waitsForWrites = true): Soon<void> {
    const { cache, changes, reads, remote } = this.context;
    if (waitsForWrites && changes.data.isWriting(node))
      return untilOffline(this.context, changes.data.drain(node)).then(() => this.refresh(node, view, false));
    const cached = cache.trust.mayShowAttributes(node, remote.link.connected || remote.isHeld(node));
    reads.counts.metadata[cached ? 'hits' : 'misses']++;
    return cached ? cache.blocks.doubtIfOld(node) : this.ask(node, view);
  }

  private async ask(node: Node, view: KernelView): Promise<void> {
    const { cache, reads, remote } = this.context;
    const nameless = node.path === undefined;
    try {
      const asked = reads.metadata.attributes(node, view);
      // The mount's root, which `df` and `umount` look at, is shown without a server too.
      await (cache.trust.mayShowAttributes(node, remote.isHeld(node))
        ? remote.link.unlessQuiet(asked)
        : asked);
    } catch (error) {
      if (error instanceof Unreachable && cache.trust.isOfflineFor(node)) return;
      // A removed file that is still in use keeps its last attributes.
      const files = remote.files.of(node);
      const inUse = nameless || files.some((file) => file.openedWith);
      if (!isStale(error) || !inUse || files.some((file) => file.failure)) throw error;
      cache.inodes.markRemoved(node);
    }
    cache.blocks.doubtIfOld(node);
  }
}
