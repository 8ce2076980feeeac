// Opening and closing files, and opening them again in a new session.
import { FsError } from '../../protocol/errors';
import { ACCESS_FLAGS, AttrFlag, OpenFlag, isRegular } from '../../protocol/structs';
import type { Creation, Made, Names, Place } from '../cache/names';
import type { Node } from '../cache/node';
import type { Tree } from '../cache/tree';
import type { Remote } from '../remote';
import { Unreachable } from '../session/session';
import { OpenFile } from './open-file';
import type { Reader } from './reader';
import type { Writer } from './writer';

const HANDLE_AFTER_MS = 5;
const EMPTY = Buffer.alloc(0);
/** What a later open of the same file, for the same descriptor, asks for again. */
const LASTING_FLAGS = ACCESS_FLAGS | OpenFlag.noAccessTime | OpenFlag.append;

const onlyReads = (flags: number): boolean => (flags & ~OpenFlag.noAccessTime) === OpenFlag.read;

export class Files {
  private readonly byNode = new Map<Node, OpenFile[]>();
  private readonly withoutHandle = new Map<OpenFile, NodeJS.Timeout>();
  private sessions = 0;

  constructor(
    private readonly tree: Tree,
    private readonly remote: Remote,
    private readonly names: Names,
    private readonly reader: Reader,
    private readonly writer: Writer,
    private readonly strict: boolean,
    private readonly onOpenToRead: (node: Node, cached: boolean) => void,
  ) {}

  get all(): OpenFile[] {
    return [...this.byNode.values()].flat();
  }

  of(node: Node): OpenFile[] {
    return this.byNode.get(node) ?? [];
  }

  /** A handle that the server has for the node, or 0. */
  handleOf(node: Node): number {
    return this.byNode.get(node)?.find((file) => file.handle !== 0 && !file.failure)?.handle ?? 0;
  }

  async open(node: Node, flags: number): Promise<OpenFile> {
    const { reader, tree } = this;
    if (this.strict) tree.inodes.dropData(node, 'kernel');
    tree.inodes.expireData(node);
    if (!onlyReads(flags) || this.strict) return this.openOnServer(node, flags);

    const fetching = reader.fetching.get(node);
    const cached = fetching !== undefined || this.trustedContent(node) !== undefined;
    reader.downloads.counts[cached || node.kernelPages === 'valid' ? 'hits' : 'misses']++;
    // The program's own request goes first.
    const opening = cached ? undefined : this.openOnServer(node, flags);
    this.onOpenToRead(node, cached);
    if (opening) return opening;
    if (fetching)
      await fetching.catch((error: unknown) => error instanceof Unreachable && Promise.reject(error));
    const content = this.trustedContent(node);
    return content ? this.openFromCache(node, flags, content) : this.openOnServer(node, flags);
  }

  create(place: Place, flags: number, creation: Creation): Promise<Made & { file: OpenFile }> {
    return this.withNewHandle((handle) =>
      this.remote.call(
        'create',
        (targetOf) => ({ dir: targetOf(place.parent), name: place.name, handle, flags, ...creation }),
        (reply, sentAt) => {
          if (!isRegular(reply.attr.mode)) throw new FsError('EIO');
          const made =
            flags & OpenFlag.unnamed
              ? { node: this.tree.absorb(reply.attr, sentAt, 'kernel'), entry: undefined }
              : this.names.recordMade(place, reply, sentAt);
          const file = this.register(made.node, flags, handle);
          file.isNew = file.writable && reply.attr.size === 0;
          return { ...made, file };
        },
      ),
    );
  }

  /** Sends the server what was stored through mappings, of which only the kernel knows. */
  async writeOutMappings(node: Node): Promise<void> {
    if (!this.of(node).some((file) => file.canStore)) return;
    this.tree.inodes.dropKernelPages(node);
    await this.tree.kernel.settled('inodes');
  }

  /** Archivers take a file without blocks for one large hole, and do not read it. */
  mayHideStores(node: Node): boolean {
    const { blocks, size } = node.attr;
    return node.openCount > 0 && blocks === 0 && size > 0 && this.of(node).some((file) => file.canStore);
  }

  /** Gives the node's descriptors their handles, while a name still leads to it. */
  secure(node: Node): void {
    for (const file of this.of(node)) file.ensureHandle().catch(() => undefined);
  }

  async release(file: OpenFile): Promise<void> {
    const { node } = file;
    file.released = true;
    clearTimeout(this.withoutHandle.get(file));
    this.withoutHandle.delete(file);
    this.reader.release(file);
    // Until its writes are answered, a new session must open it again to repeat them.
    if (file.writable && this.writer.pendingEnd(node) !== undefined) await this.writer.drain(node);
    if (file.handle !== 0) this.remote.closeHandle(file.handle, !file.hasLocked);
    const others = this.of(node).filter((other) => other !== file);
    node.openCount--;
    if (file.flags & OpenFlag.read) node.readerCount--;
    if (others.length > 0) return void this.byNode.set(node, others);
    this.byNode.delete(node);
    this.writer.unsynced.delete(node);
    this.tree.collect(node);
  }

  /** Opens each file again under its old handle, so that unanswered calls can be sent as they are. */
  reopenAll(mayHaveLostData: boolean): void {
    const session = ++this.sessions;
    for (const file of this.all) {
      const { node, handle } = file;
      if (mayHaveLostData && file.writable && this.writer.unsynced.has(node)) {
        this.writer.lose(file, new FsError('EIO'));
        this.tree.inodes.dropData(node, 'server');
      }
      if (handle === 0 || file.failure) continue;
      const request = {
        target: this.remote.targetOf(node, 0),
        handle,
        flags: file.flags | OpenFlag.reopen,
        readLength: 0,
      };
      this.remote.session
        .call('open', request, ({ attr }) => this.tree.refresh(node, attr, 0, 'server'), {
          bookkeeping: true,
        })
        .catch((error: FsError) => {
          if (session !== this.sessions || error instanceof Unreachable) return;
          this.disable(file, error.code === 'EROFS' ? error : new FsError('ESTALE'));
        });
    }
  }

  /** From now on every call on the descriptor fails, reads of cached pages too. */
  disable(file: OpenFile, failure: FsError): void {
    file.failure = failure;
    this.tree.inodes.dropData(file.node, 'server');
  }

  private trustedContent(node: Node): Buffer | undefined {
    const { attr, content } = node;
    if (node.attrUntil <= performance.now() || !(attr.flags & AttrFlag.read)) return undefined;
    return content ?? (attr.size === 0 && this.writer.pendingEnd(node) === undefined ? EMPTY : undefined);
  }

  private openFromCache(node: Node, flags: number, data: Buffer): OpenFile {
    const file = this.register(node, flags, 0);
    file.snapshot = { data, epoch: node.dataEpoch };
    if (node.content) this.tree.budget.charge(node);
    this.withoutHandle.set(
      file,
      setTimeout(() => this.secure(node), HANDLE_AFTER_MS),
    );
    return file;
  }

  private openOnServer(node: Node, flags: number): Promise<OpenFile> {
    if (flags & OpenFlag.truncate) this.writer.changeData(node);
    const epoch = node.dataEpoch;
    const readLength = onlyReads(flags) ? this.reader.wantedAtOpen(node) : 0;
    return this.withNewHandle((handle) =>
      this.remote.call(
        'open',
        (targetOf) => ({ target: targetOf(node), handle, flags, readLength }),
        (reply) => {
          const file = this.register(node, flags, handle);
          if (flags & OpenFlag.truncate) this.tree.refresh(node, reply.attr, 0, 'kernel');
          else this.reader.absorbOpen(node, reply, epoch, file);
          return file;
        },
      ),
    );
  }

  /** A call that failed here may yet have opened the handle there. */
  private async withNewHandle<T>(open: (handle: number) => Promise<T>): Promise<T> {
    const handle = this.remote.newHandle();
    try {
      return await open(handle);
    } catch (error) {
      this.remote.closeHandle(handle);
      throw error;
    }
  }

  private register(node: Node, flags: number, handle: number): OpenFile {
    const file = new OpenFile(node, flags & LASTING_FLAGS, this.remote);
    file.handle = handle;
    this.byNode.set(node, [...this.of(node), file]);
    node.openCount++;
    if (flags & OpenFlag.read) node.readerCount++;
    return file;
  }
}
