// Reading and changing a file's attributes, extended ones included.
import { FsError } from '../../protocol/errors';
import type { NewTime, Reply, Request } from '../../protocol/operations';
import { AttrFlag, XATTR_PREFIX } from '../../protocol/structs';
import type { Files } from '../files/files';
import type { OpenFile } from '../files/open-file';
import type { Writer } from '../files/writer';
import { type Remote, isStale } from '../remote';
import type { HitCount } from '../types';
import type { Node } from './node';
import { type Tree, provenChangesIn } from './tree';

export type AttributeChanges = Omit<Request<'setattr'>, 'target'>;

export const KEEP_TIME: NewTime = { set: 'keep', time: { seconds: 0n, nanoseconds: 0 } };
const NO_CHANGES = {
  mode: undefined,
  uid: undefined,
  gid: undefined,
  size: undefined,
  atime: KEEP_TIME,
  mtime: KEEP_TIME,
};
const MAX_PROVEN = 64;
const SETUID = 0o4000;
const SETGID = 0o2000;
const GROUP_EXECUTE = 0o010;

function checkUserAttribute(name: string): void {
  if (!name.startsWith(XATTR_PREFIX)) throw new FsError('ENOTSUP');
}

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

  /** What a write by an unprivileged user does to setuid and setgid, and a root server would not. */
  async dropPrivilegeBits(file: OpenFile): Promise<void> {
    const { mode } = file.node.attr;
    const dropped = mode & (mode & GROUP_EXECUTE ? SETUID | SETGID : SETUID);
    if (dropped === 0) return;
    await this.change(file.node, { ...NO_CHANGES, mode: mode & 0o7777 & ~dropped }, file);
    this.tree.inodes.dropKernelAttributes(file.node);
    await this.tree.kernel.settled('inodes');
  }

  async getXattr(node: Node, name: string): Promise<Buffer> {
    if (this.hasNoXattrs(node)) throw new FsError('ENODATA');
    return this.remote.call(
      'getXattr',
      (targetOf) => ({ target: targetOf(node), name }),
      ({ value }) => value,
    );
  }

  async listXattrs(node: Node): Promise<string[]> {
    if (this.hasNoXattrs(node)) return [];
    return this.remote.call(
      'listXattrs',
      (targetOf) => ({ target: targetOf(node) }),
      ({ names }) => names.filter((name) => name.startsWith(XATTR_PREFIX) && !name.includes('\0')),
    );
  }

  async setXattr(node: Node, name: string, value: Buffer, flags: number): Promise<void> {
    this.remote.checkWritable();
    checkUserAttribute(name);
    await this.remote.call(
      'setXattr',
      (targetOf) => ({ target: targetOf(node), name, flags, value }),
      ({ attr }) => this.tree.refresh(node, attr, 0, 'kernel'),
    );
  }

  async removeXattr(node: Node, name: string): Promise<void> {
    this.remote.checkWritable();
    checkUserAttribute(name);
    await this.remote.call(
      'removeXattr',
      (targetOf) => ({ target: targetOf(node), name }),
      ({ attr }) => this.tree.refresh(node, attr, 0, 'kernel'),
    );
  }

  private hasNoXattrs(node: Node): boolean {
    return node.attrUntil > performance.now() && !(node.attr.flags & AttrFlag.hasXattrs);
  }
}
