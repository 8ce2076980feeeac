// Opening and closing files.
import { type Soon, after } from '../../platform/soon';
import { FsError } from '../../protocol/errors';
import { type Attr, OpenFlag } from '../../protocol/structs';
import type { Node } from '../cache/cache';
import type { Created } from '../changes/changes';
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
import { dropPrivilegeBitsAndTellKernel } from './privilege-bits';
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

  open(caller: Caller, inode: number, flags: number, reply: Replier<Opened>): Soon<void> {
    const { context } = this;
    const node = context.cache.kernel.node(inode);
    const shownBefore = node.attr;
    const opened = onlyReads(flags)
      ? orFromCache(context, () => this.openToRead(node, flags))
      : this.openToChange(node, flags);
    return after(opened, (file) => {
      const handle = this.register(caller, file);
      const answer = (): Soon<void> =>
        reply({ handle, pages: this.pagesAtOpen(file) }) ? undefined : this.release(handle);
      const preparing = this.prepareKernel(caller, file, flags, shownBefore);
      if (!preparing) return answer();
      return preparing.then(answer, async (error: unknown) => {
        await this.release(handle);
        throw error;
      });
    });
  }

  create(
    caller: Caller,
    name: Name,
    flags: number,
    mode: NewMode,
    reply: Replier<Opened & { shown: ShownName }>,
  ): Soon<void> {
    const { context } = this;
    const place = placeOf(context, name);
    // When the kernel checks modes, it must also see a file that turns out to exist before it is opened.
    const exclusive = context.kernelChecksAccess && !(flags & OpenFlag.unnamed) ? OpenFlag.exclusive : 0;
    const answer = (made: Created): Soon<void> => {
      const { file } = made;
      if (file.isNew) this.hiddenOwners.onCreated(place, made.node);
      const handle = this.register(caller, file);
      const shown = showName(context, made);
      if (reply({ handle, pages: file.bypassesPages ? 'bypass' : 'discard', shown })) return;
      takeBack(context, shown);
      return this.release(handle);
    };
    const mayShare = !(flags & OpenFlag.exclusive);
    const made = context.changes.names.create(
      place,
      flags | exclusive,
      creationBy(context, caller, mode),
      mayShare,
    );
    if (!(made instanceof Promise)) return answer(made);
    return made.then(answer, (error: FsError) => {
      if (!mayShare || error.code !== 'EEXIST') throw error;
      // This makes the kernel look the name up again, and open what it finds.
      context.cache.names.recordTakenName(place);
      throw new FsError('ESTALE');
    });
  }

  flush(handle: number, lockOwner: bigint): Soon<void> {
    const file = this.handles.get(handle);
    const written = this.context.changes.data.flushForClose(file);
    const unlocked = this.locks.onClose(file.node, lockOwner);
    return after<unknown, void>(unlocked ? Promise.all([written, unlocked]) : written, () =>
      file.isNew ? this.hiddenOwners.onClose(file) : undefined,
    );
  }

  release(handle: number): Soon<void> {
    const { changes, reads } = this.context;
    const file = this.handles.take(handle);
    file.released = true;
    reads.data.release(file);
    const mustWait = file.hasLocked || (file.writable && changes.data.isWriting(file.node));
    return mustWait ? this.closeAfterChanges(file) : this.close(file);
  }

  private async closeAfterChanges(file: OpenFile): Promise<void> {
    const { changes } = this.context;
    // The file stays open until its writes are answered, since a new session must reopen it to retry them.
    if (file.writable) await changes.data.drain(file.node);
    // Closing the handle releases its locks, so the backlog must reach the server first.
    if (file.hasLocked) await changes.gateway.writeBack?.untilAnswered(undefined, true, file.node);
    this.close(file);
  }

  private close(file: OpenFile): void {
    const { changes, remote } = this.context;
    if (file.handle !== 0) remote.closeHandle(file.handle, !file.hasLocked);
    remote.files.delete(file);
    changes.data.onFileClosed(file.node);
    this.locks.onRelease(file);
  }

  /** Makes the kernel's attributes fit for the new descriptor. `shownBefore` are those from before the open. */
  private prepareKernel(caller: Caller, file: OpenFile, flags: number, shownBefore: Attr): Soon<void> {
    const { context } = this;
    const { node } = file;
    if (flags & OpenFlag.truncate) {
      context.cache.kernel.onSizeShown(node, 0);
      return dropPrivilegeBitsAndTellKernel(context, caller, file);
    }
    if (mayHideMappedData(context, node)) return makeKernelAskAgain(context, node);
    // The first read must not go by an old size.
    return node.attr === shownBefore ? undefined : context.drops.whenDropped('inodes');
  }

  private openToRead(node: Node, flags: number): Soon<OpenFile> {
    const { cache, reads } = this.context;
    const { trust, blocks } = cache;
    const { opener, data } = reads;
    this.context.changes.onOpenedToRead(node);
    const isNearby = !trust.isStrict && opener.isNearby(node);
    const fetching = isNearby ? opener.fetchWhole(node) : opener.fetchUnderWay(node);
    // Old data is not expired while a fetch is in flight, since that may yet confirm it.
    if (!fetching || trust.isStrict) blocks.beforeOpen(node);
    if (trust.isStrict) return data.openOnServer(node, flags);
    const content = fetching ? undefined : blocks.toOpen(node);
    const cached = fetching !== undefined || content !== undefined;
    reads.counts.data[cached || trust.kernelHasPages(node) ? 'hits' : 'misses']++;
    // The program's own request goes before any that fetch ahead.
    const opening = fetching ? this.openAfter(fetching, node, flags) : this.openWith(content, node, flags);
    reads.onOpenToRead(node, cached && !isNearby);
    return opening;
  }

  private async openAfter(fetching: Promise<void>, node: Node, flags: number): Promise<OpenFile> {
    const { blocks } = this.context.cache;
    await waitForOthers(fetching);
    blocks.beforeOpen(node);
    return this.openWith(blocks.toOpen(node), node, flags);
  }

  private openWith(content: Buffer[] | undefined, node: Node, flags: number): Soon<OpenFile> {
    const { cache, reads } = this.context;
    const { trust } = cache;
    if (content) return reads.data.openFromCache(node, flags, content);
    const mayHaveData = trust.isOfflineFor(node) && (trust.kernelHasPages(node) || cache.blocks.has(node, 0));
    if (mayHaveData && trust.mayOpenFromCache(node)) return reads.data.openFromCache(node, flags, undefined);
    return reads.data.openOnServer(node, flags);
  }

  private openToChange(node: Node, flags: number): Soon<OpenFile> {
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
