// Carries programs' open files and locks from the server to the store, and back.
//
// The server keeps its handles and locks while the store is in charge. So after a short gap in which a file was left
// alone, nobody can have come between.
import { FsError } from '../../protocol/errors';
import { identityKey } from '../../protocol/identity';
import type { Attr } from '../../protocol/structs';
import { type Cache, type Node, sameSizeAndMtime } from '../cache/cache';
import { type PinStore, State, type StoredFile } from '../pin-store/pin-store';
import type { OpenFile } from '../remote/open-file';
import type { Remote } from '../remote/remote';

export interface HeldLocks {
  /** Takes the file's locks on the server. If that fails, or the file is not `isAsKnown`, they are lost. */
  retake(node: Node, isAsKnown: (attr: Attr) => boolean): Promise<void>;
  loseOn(node: Node): void;
}

export class Descriptors {
  /** The descriptors whose handle on the server is still of use, with the identity of the file that it has open. */
  private readonly onServer = new Map<OpenFile, string>();
  /** Open files of which the store lacks the version that their programs know. */
  private leftToServer = new WeakSet<Node>();
  /** Open files that have no name, and so stay in the store until they are closed. */
  private readonly onlyHere = new WeakSet<Node>();

  constructor(
    private readonly store: PinStore,
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly locks: () => HeldLocks,
  ) {}

  isLeftToServer(node: Node): boolean {
    return node.openCount > 0 && this.leftToServer.has(node);
  }

  isOnlyHere(node: Node): boolean {
    return this.onlyHere.has(node);
  }

  isOpen(file: StoredFile): boolean {
    return (this.nodeOf(file)?.openCount ?? 0) > 0;
  }

  isBeingWritten(file: StoredFile): boolean {
    return (this.nodeOf(file)?.writerCount ?? 0) > 0;
  }

  takeOver(covers: (node: Node) => boolean): void {
    for (const open of this.remote.files.all) {
      const { node, handle } = open;
      if (!covers(node) || this.onlyHere.has(node)) continue;
      const file = this.store.files.withIdentity(node.attr);
      if (
        !file ||
        file.state & State.lacking ||
        !sameSizeAndMtime(file.mine.attr, node.attr) ||
        this.isCutOff(file)
      )
        this.leftToServer.add(node);
      else if (handle !== 0) this.onServer.set(open, identityKey(node.attr));
    }
  }

  onNewSession(): void {
    this.onServer.clear();
  }

  /** The server's locks on the file no longer match its programs'. */
  onLocked(node: Node): void {
    if (this.onServer.size > 0) for (const open of this.remote.files.of(node)) this.onServer.delete(open);
  }

  releaseOnServer(file: StoredFile): void {
    const node = this.nodeOf(file);
    if (!node) return;
    this.onLocked(node);
    for (const { handle } of this.remote.files.of(node)) if (handle !== 0) this.remote.closeOnServer(handle);
  }

  /** Fails the descriptors that could still write to a version which is no longer part of the mount. */
  onLost(file: StoredFile): void {
    const node = this.nodeOf(file);
    if (!node) return;
    for (const open of this.remote.files.of(node)) {
      if (!open.writable) continue;
      this.remote.files.disable(open, new FsError('EIO'));
      open.lostWrite ??= open.failure;
    }
    this.locks().loseOn(node);
  }

  /** Somebody else has written the file while a program here held a lock on it. */
  onRewritten(file: StoredFile): void {
    const node = this.nodeOf(file);
    if (node) this.locks().loseOn(node);
  }

  /** The open files that the store answers for now. */
  held(): OpenFile[] {
    return this.remote.files.all.filter(({ node, failure }) => !failure && this.remote.isHeld(node));
  }

  /** Call it once the server answers for those files again. It resolves when their locks are the server's. */
  async handBack(held: OpenFile[]): Promise<void> {
    const { store, remote } = this;
    const reopened = new Map<Node, Attr>();
    for (const open of held) {
      const { node } = open;
      const file = store.files.withIdentity(node.attr);
      if (!file || store.names.of(file.id, 'base').length === 0) this.onlyHere.add(node);
      else if (open.handle !== 0 && this.onServer.get(open) !== identityKey(node.attr)) {
        remote.closeOnServer(open.handle);
        remote.reopen(open, this.pathOf(file));
        reopened.set(node, file.mine.attr);
      }
    }
    this.onServer.clear();
    this.leftToServer = new WeakSet();
    await Promise.all(
      [...reopened].map(([node, known]) =>
        this.locks().retake(node, (attr) => sameSizeAndMtime(attr, known)),
      ),
    );
  }

  /** It has a name, in a directory that is not part of the store's tree. */
  private isCutOff({ id }: StoredFile): boolean {
    const { names } = this.store;
    return names.of(id, 'mine').length > 0 && !names.wayTo(id, 'mine');
  }

  /** Neither the cache nor the merge may have heard yet that the server has moved the file. */
  private pathOf({ id }: StoredFile): string | undefined {
    const { names } = this.store;
    const path = names.pathOf(id, 'theirs') ?? names.pathOf(id, 'base');
    return path === undefined || this.remote.rootPath === '' ? path : `${this.remote.rootPath}/${path}`;
  }

  /** A node that has lost its last name is known only through its descriptors. */
  private nodeOf({ mine: { attr } }: StoredFile): Node | undefined {
    const key = identityKey(attr);
    const known = this.cache.nodeWith(attr);
    return (
      known ??
      this.remote.files.nodes.find((node) => node.attr.ino === attr.ino && identityKey(node.attr) === key)
    );
  }
}
