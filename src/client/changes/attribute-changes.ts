// Changes to a file's attributes, extended ones included. Ids here are the server's.
import type { Attr } from '../../protocol/structs';
import type { Cache, Node } from '../cache/cache';
import { KEEP_TIME, type NewAttributes } from '../file-system';
import type { OpenFile } from '../remote/open-file';
import type { Remote } from '../remote/remote';
import type { KnownSuccesses } from './known-successes';
import type { Sender } from './sender';
import type { Turns } from './turns';
import type { Writer } from './writer';

export const NO_CHANGES: NewAttributes = {
  mode: undefined,
  uid: undefined,
  gid: undefined,
  size: undefined,
  atime: KEEP_TIME,
  mtime: KEEP_TIME,
};

const isBeingCreated = (file: OpenFile): boolean =>
  file.isNew && file.handle !== 0 && !file.failure && !file.released;

export class AttributeChanges {
  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly sender: Sender,
    private readonly turns: Turns,
    private readonly writer: Writer,
    private readonly successes: KnownSuccesses,
  ) {}

  /** `file` is the descriptor that the caller used, if any. */
  async set(node: Node, wanted: NewAttributes, file?: OpenFile): Promise<void> {
    if (file?.failure) throw file.failure;
    this.sender.checkWritable();
    await this.turns.overwriting(
      wanted.size === undefined ? [] : node.entries,
      [node],
      (early) => early.set(node, wanted, file !== undefined),
      () => this.setOnServer(node, wanted, file),
    );
  }

  setXattr(node: Node, name: string, value: Buffer, flags: number): Promise<void> {
    return this.turns.inTurn([node], () =>
      this.sender.send(
        'setXattr',
        (targetOf) => ({ target: targetOf(node), name, flags, value }),
        this.recorderFor(node),
      ),
    );
  }

  removeXattr(node: Node, name: string): Promise<void> {
    return this.turns.inTurn([node], () =>
      this.sender.send(
        'removeXattr',
        (targetOf) => ({ target: targetOf(node), name }),
        this.recorderFor(node),
      ),
    );
  }

  private async setOnServer(node: Node, wanted: NewAttributes, file: OpenFile | undefined): Promise<void> {
    const truncates = wanted.size !== undefined;
    if (truncates) this.writer.onDataChanged(node);
    if (file?.handle === 0 && file.writable) await this.remote.ensureHandle(file);
    // Another descriptor's right to write is not this caller's.
    const handle = file?.handle ?? (truncates && node.path !== undefined ? 0 : undefined);
    // A descriptor opened from the cache keeps its right to read.
    const heldBack = wanted.mode !== undefined && this.remote.ensureHandlesOf(node);
    if (heldBack) await heldBack;

    const creator = truncates ? undefined : this.remote.files.of(node).find(isBeingCreated);
    const attempt = creator && this.successes.attempt(node, wanted);
    if (creator && attempt?.hasWorkedBefore) return this.setWithoutWaiting(creator, wanted);
    // A new mtime is then somebody else's write, and in this reply it does not make the kernel drop its pages.
    const mayShowWrite = !truncates && wanted.mtime.set === KEEP_TIME.set;
    await this.sender.send(
      'setattr',
      (targetOf) => ({ target: targetOf(node, handle), ...wanted }),
      ({ attr }) =>
        this.cache.recordOwnChange(
          node,
          attr,
          mayShowWrite && node.readerCount > 0 ? 'tell-kernel' : 'kernel-knows',
        ),
    );
    attempt?.onSuccess();
    // Until then, the size of those writes would be shown.
    if (truncates) await this.writer.drain(node);
  }

  /** It travels like a write, and close reports any error. */
  private setWithoutWaiting(file: OpenFile, wanted: NewAttributes): void {
    this.sender.checkOnline();
    const answered = this.sender.sendOnFile(
      file,
      'setattr',
      (handle) => ({ target: this.remote.targetOf(file.node, handle), ...wanted }),
      this.recorderFor(file.node),
      { canWait: true, accepted: true },
    );
    this.writer.countAsWrite(file, answered);
  }

  private recorderFor(node: Node): (reply: { attr: Attr }) => void {
    return ({ attr }) => this.cache.recordOwnChange(node, attr);
  }
}
