// What the handlers of kernel requests share.
import { FsError } from '../../protocol/errors';
import type { Creation } from '../cache/names';
import type { Entry, ListedName, Node } from '../cache/node';
import type { FileSystem } from '../file-system';
import type { OpenFile } from '../files/open-file';
import type { Opcode } from './abi';
import { Presenter } from './presenter';
import type { KernelRequest } from './request';

export type Handler = (context: Context, request: KernelRequest, node: Node) => unknown;
export type Handlers = Partial<Record<keyof typeof Opcode, Handler>>;

/** Gives the kernel numbers for things that it holds open. */
export class HandleTable<T> {
  private readonly items = new Map<number, T>();
  private last = 0;

  add(item: T): number {
    this.items.set(++this.last, item);
    return this.last;
  }

  get(fh: number): T {
    const item = this.items.get(fh);
    if (item === undefined) throw new FsError('EBADF');
    return item;
  }

  take(fh: number): T {
    const item = this.get(fh);
    this.items.delete(fh);
    return item;
  }
}

export interface OpenDirectory {
  /** The names when reading began, so that a change neither repeats nor skips an entry. */
  names: ListedName[] | undefined;
}

export class Context {
  readonly files = new HandleTable<OpenFile>();
  readonly directories = new HandleTable<OpenDirectory>();
  readonly presenter: Presenter;

  constructor(readonly fs: FileSystem) {
    this.presenter = new Presenter(fs);
  }

  node(id: number): Node {
    const node = this.fs.tree.byKernelId(id);
    if (!node) throw new FsError('ESTALE');
    return node;
  }

  creation(request: KernelRequest, mode: number, umask: number): Creation {
    const unmaskedMode = mode & umask ? mode : undefined;
    return { mode: mode & ~umask, unmaskedMode, owner: this.fs.ids.ownerFor(request) };
  }

  replyEntry(
    request: KernelRequest,
    { entry, node }: { entry: Entry | undefined; node: Node | undefined },
  ): void {
    const taken = request.reply((writer) => this.presenter.writeEntry(writer, entry, node));
    if (!taken && node) this.fs.tree.forget(node, 1);
  }

  /** Names the node, and makes the kernel ask again about both the name and the attributes. */
  replyUntrusted(request: KernelRequest, node: Node): void {
    node.attrUntil = 0;
    this.replyEntry(request, { entry: undefined, node });
  }
}
