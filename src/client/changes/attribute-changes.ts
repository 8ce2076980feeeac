// Changes to a file's attributes, extended ones included. Ids here are the server's.
import type { Soon } from '../../platform/soon';
import type { Cache, KernelView, LocalChangeOf, Node } from '../cache/cache';
import type { NewAttributes } from '../file-system';
import type { OpenFile } from '../remote/open-file';
import type { Remote } from '../remote/remote';
import type { Gateway } from './gateway';
import type { KnownSuccesses } from './known-successes';
import type { Writer } from './writer';

const isBeingCreated = (file: OpenFile): boolean =>
  file.isNew && file.handle !== 0 && !file.failure && !file.released;

export class AttributeChanges {
  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly gateway: Gateway,
    private readonly writer: Writer,
    private readonly successes: KnownSuccesses,
  ) {}

  /** `file` is the descriptor that the caller used, if any. */
  set(node: Node, { mode, uid, gid, size, atime, mtime }: NewAttributes, file?: OpenFile): Soon<void> {
    if (file?.failure) throw file.failure;
    const change = { kind: 'setattr', file: file ?? { node }, mode, uid, gid, size, atime, mtime } as const;
    return this.gateway.submit(
      change,
      () => undefined,
      () => this.setOnServer(change, file),
    );
  }

  setXattr(node: Node, name: string, data: Buffer, flags: number): Promise<void> {
    return this.changeXattr({ kind: 'setXattr', file: { node }, name, flags, data });
  }

  removeXattr(node: Node, name: string): Promise<void> {
    return this.changeXattr({ kind: 'removeXattr', file: { node }, name });
  }

  private changeXattr(change: LocalChangeOf<'setXattr' | 'removeXattr'>): Promise<void> {
    return this.gateway.wait(change, ({ file }) => this.cache.recordOwnChange(change.file.node, file));
  }

  private async setOnServer(change: LocalChangeOf<'setattr'>, file: OpenFile | undefined): Promise<void> {
    const { node } = change.file;
    const truncates = change.size !== undefined;
    if (file?.handle === 0 && file.writable) await this.remote.ensureHandle(file);
    // A descriptor that was opened from the cache needs its handle before a new mode can take away the right to read.
    const heldBack = change.mode !== undefined && this.remote.ensureHandlesOf(node);
    if (heldBack) await heldBack;

    const creator = truncates ? undefined : this.remote.files.of(node).find(isBeingCreated);
    const attempt = creator && this.successes.attempt(node, change);
    if (creator && attempt?.hasWorkedBefore && this.writer.sendLikeWrite(creator, change)) return;
    // If this change leaves the mtime alone, a new one is another's write. The kernel would keep its pages despite it.
    const mayShowWrite = !truncates && change.mtime.set === 'keep';
    const view = (): KernelView => (mayShowWrite && node.readerCount > 0 ? 'tell-kernel' : 'kernel-knows');
    if (truncates) this.writer.onDataChanged(node);
    await this.gateway.wait(change, ({ file: attr }) => {
      // The data may have been cached again while the change was queued.
      if (truncates) this.writer.onDataChanged(node);
      this.cache.recordOwnChange(node, attr, view());
    });
    attempt?.onSuccess();
    // Until earlier writes are answered, `sizeOf` would count them and hide the new size.
    if (truncates) await this.writer.drain(node);
  }
}
