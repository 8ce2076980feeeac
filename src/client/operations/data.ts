// Reading and writing open files.
import { type Soon, after } from '../../platform/soon';
import type { Caller, DataOperations, FilePosition, Replier, WriteKind } from '../file-system';
import type { OpenFile } from '../remote/open-file';
import type { Context } from './context';
import type { HandleTable } from './handle-table';
import { writeOutMappings } from './kernel-sync';
import { orFromCache } from './offline';
import { WritesPastPages } from './past-pages';
import { dropPrivilegeBitsAndTellKernel } from './privilege-bits';

export class FileData implements DataOperations {
  private readonly pastPages: WritesPastPages;

  constructor(
    private readonly context: Context,
    private readonly handles: HandleTable<OpenFile>,
  ) {
    this.pastPages = new WritesPastPages(context);
  }

  async read({ handle, offset }: FilePosition, length: number, reply: Replier<Buffer>): Promise<void> {
    const { context } = this;
    await orFromCache(context, () =>
      context.reads.data.read(this.handles.get(handle), offset, length, reply),
    );
  }

  write(caller: Caller, { handle, offset }: FilePosition, data: Buffer, kind: WriteKind): Soon<void> {
    const { cache, reads } = this.context;
    const file = this.handles.get(handle);
    const toLoad = cache.blocks.toLoadForWrite(file.node, offset, data.length);
    const write = (bytes: Buffer): Soon<void> =>
      after(this.record(file, offset, bytes, kind), () => this.afterWrite(caller, file, kind));
    if (toLoad.length === 0) return write(data);
    // The kernel's buffer is used again as soon as this waits.
    const kept = Buffer.from(data);
    return reads.blocks.load(file.node, toLoad).then(() => write(kept));
  }

  async sync(handle: number, dataOnly: boolean): Promise<void> {
    await this.context.changes.data.sync(this.handles.get(handle), dataOnly);
  }

  async allocate({ handle, offset }: FilePosition, length: number, flags: number): Promise<void> {
    const { changes } = this.context;
    changes.checkWritable();
    await changes.data.allocate(this.handles.get(handle), offset, length, flags);
  }

  async seek({ handle, offset }: FilePosition, find: 'data' | 'hole'): Promise<number> {
    const file = this.handles.get(handle);
    await writeOutMappings(this.context, file.node);
    return this.context.reads.data.seek(file, offset, find);
  }

  async copy(from: FilePosition, to: FilePosition, length: number): Promise<number> {
    const { changes } = this.context;
    const source = this.handles.get(from.handle);
    const destination = this.handles.get(to.handle);
    changes.checkWritable();
    return changes.data.copy(source, from.offset, destination, to.offset, length);
  }

  private record(
    file: OpenFile,
    offset: number,
    data: Buffer,
    { append, fromMapping }: WriteKind,
  ): Soon<void> {
    const { changes, reads } = this.context;
    const { node } = file;
    if (fromMapping) this.pastPages.mend(node, offset, data);
    const written = changes.data.write(file, offset, data, { append: append && !fromMapping, fromMapping });
    if (changes.gateway.writeBack) reads.keepFresh(node);
    const mayLeaveOldPages = file.bypassesPages && !fromMapping && node.readerCount > 0;
    return mayLeaveOldPages ? this.pastPages.dropOldPages(node, offset, data, written) : written;
  }

  private afterWrite(caller: Caller, file: OpenFile, kind: WriteKind): Soon<void> {
    const { context } = this;
    // The kernel syncs after writes through its cache, but not after those that bypass it.
    const mustSync = kind.sync !== 'none' && !kind.fromMapping && (file.bypassesPages || kind.direct);
    const modeShown = kind.dropsPrivileges
      ? dropPrivilegeBitsAndTellKernel(context, caller, file)
      : undefined;
    return mustSync
      ? after(modeShown, () => context.changes.data.sync(file, kind.sync === 'data'))
      : modeShown;
  }
}
