// Reading and writing open files.
import type { Caller, DataOperations, FilePosition, Replier, WriteKind } from '../file-system';
import type { OpenFile } from '../remote/open-file';
import type { Context } from './context';
import type { HandleTable } from './handle-table';
import { makeKernelAskAgain, writeOutMappings } from './kernel-sync';
import { dropPrivilegeBits } from './privilege-bits';

export class FileData implements DataOperations {
  constructor(
    private readonly context: Context,
    private readonly handles: HandleTable<OpenFile>,
  ) {}

  async read({ handle, offset }: FilePosition, length: number, reply: Replier<Buffer>): Promise<void> {
    await this.context.reads.data.read(this.handles.get(handle), offset, length, reply);
  }

  async write(
    caller: Caller,
    { handle, offset }: FilePosition,
    data: Buffer,
    kind: WriteKind,
  ): Promise<void> {
    const { context } = this;
    const { fromMapping } = kind;
    const file = this.handles.get(handle);
    const toLoad = context.cache.blocks.toLoadForWrite(file.node, offset, data.length);
    if (toLoad.length > 0) {
      // The kernel's buffer is used again as soon as this waits.
      data = Buffer.from(data);
      await context.reads.blocks.load(file.node, toLoad);
    }
    const written = context.changes.data.write(file, offset, data, {
      append: kind.append && !fromMapping,
      fromMapping,
    });
    if (context.changes.gateway.writeBack) context.reads.keepFresh(file.node);
    await written;
    if (kind.dropsPrivileges && (await dropPrivilegeBits(context, caller, file.node, file)))
      await makeKernelAskAgain(context, file.node);
    // The kernel syncs after writes through its cache, but not after those that bypass it.
    const bypassedPages = !fromMapping && (file.bypassesPages || kind.direct);
    if (bypassedPages && kind.sync !== 'none') await context.changes.data.sync(file, kind.sync === 'data');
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
}
