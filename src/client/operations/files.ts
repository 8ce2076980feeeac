// Opening and closing files.
import { FsError } from '../../protocol/errors';
import { OpenFlag } from '../../protocol/structs';
import type { Node } from '../cache/cache';
import { waitForOthers } from '../errors';
import type { Caller, FileOperations, Name, NewMode, Opened, Replier, ShownName } from '../file-system';
import type { OpenFile } from '../remote/open-file';
import { creationBy, placeOf } from './arguments';
import type { Context } from './context';
import type { HandleTable } from './handle-table';
import type { HiddenOwners } from './hidden-owners';
import { makeKernelAskAgain, mayHideMappedData } from './kernel-sync';
import type { Locks } from './locks';
import { orFromCache } from './offline';
import { dropPrivilegeBits } from './privilege-bits';
import { showName, takeBack } from './showing';

/** With write-back, a file that was opened without the server gets a handle if it stays open for this long. */
const WRITER_HANDLE_AFTER_MS = 200;

const onlyReads = (flags: number): boolean => (flags & ~OpenFlag.noAccessTime) === OpenFlag.read;

export class Files implements FileOperations {
  constructor(
    private readonly context: Context,
    private readonly handles: HandleTable<OpenFile>,
    private readonly locks: Locks,
    private readonly hiddenOwners: HiddenOwners,
  ) {}

  async open(caller: Caller, inode: number, flags: number, reply: Replier<Opened>): Promise<void> {
    const { context } = this;
    const { cache, drops } = context;
    const node = cache.kernel.node(inode);
    const shownBefore = node.attr;
    const file = await (onlyReads(flags)
      ? orFromCache(context, () => this.openToRead(node, flags))
      : this.openToChange(node, flags));
    const handle = this.register(caller, file);
    let taken = false;
    try {
      if (flags & OpenFlag.truncate) {
        cache.kernel.onSizeShown(node, 0);
        if (await dropPrivilegeBits(context, caller, node, file)) await makeKernelAskAgain(context, node);
      } else if (mayHideMappedData(context, node)) {
        await makeKernelAskAgain(context, node);
      } else if (node.attr !== shownBefore) {
        // The first read must not go by an old size.
        await drops.whenDropped('inodes');
      }
      taken = reply({ handle, pages: this.pagesAtOpen(file) });
    } finally {
      if (!taken) await this.release(handle);
    }
  }

  async create(
    caller: Caller,
    name: Name,
    flags: number,
    mode: NewMode,
    reply: Replier<Opened & { shown: ShownName }>,
  ): Promise<void> {
    const { context } = this;
    const place = placeOf(context, name);
    // When the kernel checks modes, it must also see a file that turns out to exist before it is opened.
    const exclusive = context.kernelChecksAccess && !(flags & OpenFlag.unnamed) ? OpenFlag.exclusive : 0;
    const made = await context.changes.names
      .create(place, flags | exclusive, creationBy(context, caller, mode), !(flags & OpenFlag.exclusive))
      .catch((error: FsError) => {
        if (flags & OpenFlag.exclusive || error.code !== 'EEXIST') throw error;
        // This makes the kernel look the name up again, and open what it finds.
        context.cache.names.recordTakenName(place);
        throw new FsError('ESTALE');
      });
    const { file } = made;
    if (file.isNew) this.hiddenOwners.onCreated(place, made.node);
    const handle = this.register(caller, file);
    const shown = showName(context, made);
    if (reply({ handle, pages: file.bypassesPages ? 'bypass' : 'discard', shown })) return;
    takeBack(context, shown);
    await this.release(handle);
  }

  async flush(handle: number, lockOwner: bigint): Promise<void> {
    const file = this.handles.get(handle);
    await Promise.all([
      this.context.changes.data.flushForClose(file),
      this.locks.onClose(file.node, lockOwner),
    ]);
    if (file.isNew) await this.hiddenOwners.onClose(file);
  }

  async release(handle: number): Promise<void> {
    const { changes, reads, remote } = this.context;
    const file = this.handles.take(handle);
    const { node } = file;
    file.released = true;
    reads.data.release(file);
    // The file stays open until its writes are answered, since a new session must reopen it to retry them.
    if (file.writable && changes.data.isWriting(node)) await changes.data.drain(node);
    // Closing the handle releases its locks, so the backlog must reach the server first.
    if (file.hasLocked) await changes.gateway.writeBack?.untilAnswered(undefined, true);
    if (file.handle !== 0) remote.closeHandle(file.handle, !file.hasLocked);
    remote.files.delete(file);
    changes.data.onFileClosed(node);
    this.locks.onRelease(file);
  }

  private async openToRead(node: Node, flags: number): Promise<OpenFile> {
    const { cache, reads } = this.context;
    const { trust, blocks } = cache;
    const { opener, data } = reads;
    const isOnDisk = !trust.isStrict && opener.isOnDisk(node);
    const fetching = isOnDisk ? opener.fetchWhole(node) : opener.fetchUnderWay(node);
    // Old data is not expired while a fetch is in flight, since that may yet confirm it.
    if (!fetching || trust.isStrict) blocks.beforeOpen(node);
    if (trust.isStrict) return data.openOnServer(node, flags);
    const cached = fetching !== undefined || blocks.toOpen(node) !== undefined;
    reads.counts.data[cached || trust.kernelHasPages(node) ? 'hits' : 'misses']++;
    // The program's own request goes before any that fetch ahead.
    const opening = cached ? undefined : this.openWithoutContent(node, flags);
    reads.onOpenToRead(node, cached && !isOnDisk);
    if (opening) return opening;
    if (fetching) {
      await waitForOthers(fetching);
      blocks.beforeOpen(node);
    }
    const content = blocks.toOpen(node);
    return content ? data.openFromCache(node, flags, content) : this.openWithoutContent(node, flags);
  }

  private async openWithoutContent(node: Node, flags: number): Promise<OpenFile> {
    const { cache, reads } = this.context;
    const { trust } = cache;
    const mayHaveData = trust.isOffline && (trust.kernelHasPages(node) || cache.blocks.has(node, 0));
    if (mayHaveData && trust.mayOpenFromCache(node)) return reads.data.openFromCache(node, flags, undefined);
    return reads.data.openOnServer(node, flags);
  }

  private openToChange(node: Node, flags: number): Promise<OpenFile> {
    this.context.cache.blocks.beforeOpen(node);
    return this.context.changes.data.open(node, flags);
  }

  private pagesAtOpen(file: OpenFile): Opened['pages'] {
    if (file.bypassesPages) return 'bypass';
    return this.context.cache.kernel.grantPages(file.node) ? 'keep' : 'discard';
  }

  private register(caller: Caller, file: OpenFile): number {
    file.opener = caller.pid;
    if (file.writable && file.handle === 0)
      this.context.reads.data.getHandleAfter(file, WRITER_HANDLE_AFTER_MS);
    return this.handles.add(file);
  }
}
