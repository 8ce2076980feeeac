// Reading and changing a file's attributes.
import type { NewTime, Reply, Request } from '../../protocol/operations';
import { SETGID, SETUID } from '../../protocol/structs';
import type { Files } from '../files/files';
import type { OpenFile } from '../files/open-file';
import type { Writer } from '../files/writer';
import { type Remote, isStale } from '../remote';
import type { HitCount } from '../types';
import type { Node } from './node';
import { type Tree, provenChangesIn } from './tree';

export type AttributeChanges = Omit<Request<'setattr'>, 'target'>;

export const KEEP_TIME: NewTime = { set: 'keep', time: { seconds: 0n, nanoseconds: 0 } };
export const NO_CHANGES = {
  mode: undefined,
  uid: undefined,
  gid: undefined,
  size: undefined,
  atime: KEEP_TIME,
  mtime: KEEP_TIME,
};
const MAX_PROVEN = 64;

export class Attributes {
  constructor(
    private readonly tree: Tree,
    private readonly remote: Remote,
    private readonly files: Files,
    private readonly writer: Writer,
    private readonly counts: HitCount,
  ) {}

  /** Makes `node.attr` fit to show. `forKernel` says that the kernel gets the result. */
  async freshen(node: Node, forKernel: boolean): Promise<void> {
    const { tree, remote } = this;
    if (this.writer.pendingEnd(node) !== undefined) await this.writer.drain(node);
    const trusted = node.attrUntil > performance.now();
    // Unmounting looks at the root, and must work without a server.
    const makeDo = node === tree.root && node.attr.ino !== 0n && !remote.session.link.connected;
    this.counts[trusted || makeDo ? 'hits' : 'misses']++;
    if (!trusted && !makeDo) {
      const nameless = node.path === undefined;
      try {
        await remote.call(
          'getattr',
          (targetOf) => ({ target: targetOf(node) }),
          ({ attr }, sentAt) => tree.refresh(node, attr, sentAt, forKernel ? 'kernel' : 'server'),
        );
      } catch (error) {
        // A removed file that is still in use keeps its last attributes.
        const inUse = nameless || this.files.of(node).some((file) => file.snapshot);
        if (!isStale(error) || !inUse || this.files.of(node).some((file) => file.failure)) throw error;
        if (!node.directory) node.attr = { ...node.attr, nlink: 0 };
      }
    }
    tree.inodes.expireData(node);
  }

  async change(node: Node, changes: AttributeChanges, file?: OpenFile): Promise<void> {
    if (file?.failure) throw file.failure;
    const truncates = changes.size !== undefined;
    if (truncates) this.writer.changeData(node);
    // Another descriptor's right to write is not this caller's.
    const handle = file?.handle ?? (truncates && node.path !== undefined ? 0 : undefined);
    // A descriptor opened from the cache keeps its right to read.
    if (changes.mode !== undefined) this.files.secure(node);
    const apply = ({ attr }: Reply<'setattr'>): void => this.tree.refresh(node, attr, 0, 'kernel');

    // Unpacking sets the same owner and mode on file after file. Once that has worked here, it
    // travels like a write: at once, with any error reported by close.
    const creator = truncates
      ? undefined
      : this.files.of(node).find((open) => open.isNew && !open.failure && !open.released);
    const proven = creator && node.parent && provenChangesIn(node.parent);
    const kind = [
      node.attr.uid,
      changes.mode,
      changes.uid,
      changes.gid,
      changes.atime.set,
      changes.mtime.set,
    ].join();
    if (creator && proven?.has(kind)) {
      const build = (own: number): Request<'setattr'> => ({
        target: this.remote.targetOf(node, own),
        ...changes,
      });
      return this.writer.follow(creator, 0, creator.call('setattr', build, apply, { canWait: true }), false);
    }
    await this.remote.call('setattr', (targetOf) => ({ target: targetOf(node, handle), ...changes }), apply);
    if (proven && proven.size < MAX_PROVEN && !((changes.mode ?? 0) & (SETUID | SETGID))) proven.add(kind);
    // Until then, the size of those writes would be shown.
    if (truncates) await this.writer.drain(node);
  }

  /** Returns once the kernel has dropped the attributes, after a change that it knows nothing of. */
  async makeKernelAskAgain(node: Node): Promise<void> {
    this.tree.inodes.dropKernelAttributes(node);
    await this.tree.kernel.settled('inodes');
  }
}
