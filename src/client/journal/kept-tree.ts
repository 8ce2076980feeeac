// Writes the client's side of a conflict into a directory that nobody else can enter yet. It goes only through
// directories that it has made itself, so no symlink among the files is followed.
import { type FileHandle, chmod, lchown, mkdir, open, symlink } from 'node:fs/promises';
import { makeFifo, setMtime, syncFileSystem } from '../../platform/background-files';
import { syncDirectoryInBackground } from '../../platform/durable';
import { pathOf } from '../../platform/files';
import { bytesOf } from '../../platform/paths';
import { FileType, type Owner, typeOf } from '../../protocol/structs';
import type { FilePart, KeptFile } from './journal';

/** With more entries than this, one sync of the whole disk is cheaper than one for each. */
const SYNCED_SINGLY = 32;

export async function writeParts(file: FileHandle, parts: Iterable<FilePart>): Promise<void> {
  for (const { offset, data } of parts) {
    if (!data) await file.truncate(offset);
    for (let done = 0; data && done < data.length;)
      done += (await file.write(data, done, data.length - done, offset + done)).bytesWritten;
  }
}

export class KeptTree {
  private entries = 0;
  /** By path. Their modes and times are set last. */
  private readonly directories = new Map<string, Pick<KeptFile, 'mode' | 'mtime'> | undefined>();

  /** Without `owner`, the files stay this process's. */
  constructor(
    private readonly top: FileHandle,
    private readonly owner: Owner | undefined,
  ) {}

  get isEmpty(): boolean {
    return this.entries === 0;
  }

  /** Returns false for a socket or a device, which is skipped. */
  async add(path: string, { mode, mtime, link, parts }: KeptFile): Promise<boolean> {
    if (path.split('/').some((name) => name === '' || name === '.' || name === '..' || name.includes('\0')))
      throw new Error('a kept file has an invalid path');
    const type = typeOf(mode);
    if (type === FileType.directory) {
      await this.makeDirectory(path);
      this.directories.set(path, { mode, mtime });
      return true;
    }
    if (type !== FileType.regular && type !== FileType.symlink && type !== FileType.fifo) return false;
    await this.makeParentOf(path);
    this.entries++;
    const at = this.locate(path);
    const permissions = (mode & 0o777) | 0o400;
    if (type === FileType.regular) {
      const file = await open(bytesOf(at), 'wx', 0o600);
      try {
        await writeParts(file, parts);
        await Promise.all([file.chmod(permissions), this.handOver(at), setMtime(at, mtime)]);
        if (this.entries <= SYNCED_SINGLY) await file.sync();
      } finally {
        await file.close();
      }
      return true;
    }
    if (type === FileType.symlink) await symlink(bytesOf(link), bytesOf(at));
    else await makeFifo(at, 0o600).then(() => chmod(bytesOf(at), permissions));
    await Promise.all([this.handOver(at), setMtime(at, mtime)]);
    return true;
  }

  /** Resolves once everything is on the disk. */
  async finish(): Promise<void> {
    const isSmall = this.entries <= SYNCED_SINGLY;
    for (const [path, given] of this.directories) {
      const at = this.locate(path);
      await this.handOver(at);
      if (given)
        await Promise.all([chmod(bytesOf(at), (given.mode & 0o777) | 0o700), setMtime(at, given.mtime)]);
      if (isSmall) await syncDirectoryInBackground(bytesOf(at));
    }
    await (isSmall ? this.top.sync() : syncFileSystem(this.top.fd));
  }

  private locate(path: string): string {
    return `${pathOf(this.top.fd)}/${path}`;
  }

  private async handOver(at: string): Promise<void> {
    if (this.owner) await lchown(bytesOf(at), this.owner.uid, this.owner.gid);
  }

  private async makeParentOf(path: string): Promise<void> {
    if (path.includes('/')) await this.makeDirectory(path.slice(0, path.lastIndexOf('/')));
  }

  private async makeDirectory(path: string): Promise<void> {
    if (this.directories.has(path)) return;
    await this.makeParentOf(path);
    await mkdir(bytesOf(this.locate(path)), 0o700);
    this.directories.set(path, undefined);
    this.entries++;
  }
}
