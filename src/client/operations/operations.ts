// This folder owns what each file system call means: when the cache may answer, what to ask or change on
// the server if not, and what programs are shown. It implements file-system.ts, and knows no FUSE message.
//
// The trade-off: where behaving as a local disk does costs a wait, for earlier writes or for the kernel
// to drop its pages, the call waits.
import type { Node } from '../cache/cache';
import type { FileSystem, ShownAttributes } from '../file-system';
import type { OpenFile } from '../remote/open-file';
import { Attributes } from './attributes';
import type { Context } from './context';
import { FileData } from './data';
import { Directories } from './directories';
import { Files } from './files';
import { HandleTable } from './handle-table';
import { HiddenOwners } from './hidden-owners';
import { Locks } from './locks';
import { Names } from './names';
import { showWithoutCaching } from './showing';
import { Xattrs } from './xattrs';

export { IdMap } from './id-map';

export class Operations implements FileSystem {
  readonly names: Names;
  readonly directories: Directories;
  readonly attributes: Attributes;
  readonly xattrs: Xattrs;
  readonly files: Files;
  readonly data: FileData;
  readonly locks: Locks;
  readonly link: FileSystem['link'];

  constructor(private readonly context: Context) {
    const handles = new HandleTable<OpenFile>();
    const hiddenOwners = new HiddenOwners(context);
    this.names = new Names(context, hiddenOwners);
    this.attributes = new Attributes(context, handles, hiddenOwners);
    this.directories = new Directories(context, this.attributes);
    this.xattrs = new Xattrs(context, this.attributes);
    this.locks = new Locks(context, handles);
    this.files = new Files(context, handles, this.locks, hiddenOwners);
    this.data = new FileData(context, handles);
    this.link = context.remote.link;
  }

  /** The file as programs see it, for an answer that the kernel may not keep. */
  showOnce(node: Node): ShownAttributes {
    return showWithoutCaching(this.context, node);
  }

  get hasPins(): boolean {
    return this.context.remote.standIn !== undefined;
  }

  onWork(inode: number): void {
    const { remote, cache } = this.context;
    const node = remote.standIn && cache.kernel.find(inode);
    if (!node || !remote.standIn?.covers(node)) remote.link.onWork();
  }

  invalidateEverything(): void {
    this.context.cache.notices.invalidateEverything();
  }
}
