// Data that the server did not take, as plain files: `rescued/TIME/PATH`, with the path from the export's root.
import { type Stats, constants, mkdirSync } from 'node:fs';
import { type FileHandle, chmod, chown, mkdir, open, unlink } from 'node:fs/promises';
import { systemClock } from '../../platform/clock';
import { pathOf } from '../../platform/files';
import { fromBytes, hasCode } from '../../platform/libc';
import type { Owner } from '../../protocol/structs';
import type { FilePart } from './journal';

/** Files that are rescued within this time of each other share a directory. */
const TOGETHER_MS = 10_000;
const MAX_PATH_BYTES = 3000;
const MAX_COPIES = 10_000;
/** Root may mount for several accounts, and each must reach its own files. */
const PASSABLE = 0o711;

const asPath = (bytes: string): Buffer => Buffer.from(bytes, 'latin1');

/** Root must not write where another account can plant a symlink. */
function checkOwn({ uid, mode }: Stats): void {
  const isShared = uid !== 0 || (mode & 0o022) !== 0;
  if (process.geteuid?.() === 0 && isShared) throw new Error('other users than root may write there');
}

async function syncDirectory(path: string): Promise<void> {
  const directory = await open(asPath(path), 'r');
  await directory.sync().finally(() => directory.close());
}

export class RescuedFiles {
  private readonly isForAnother: boolean;
  private batch = { name: '', lastUsedAt: -Infinity };

  constructor(
    private readonly stateDirectory: string,
    private readonly account: Owner,
  ) {
    this.isForAnother = process.geteuid?.() === 0 && account.uid !== 0;
  }

  makeStateDirectory(): void {
    mkdirSync(this.stateDirectory, { recursive: true, mode: this.topMode });
  }

  async keep(path: string, parts: Iterable<FilePart>): Promise<string> {
    const rescued = `${this.stateDirectory}/rescued`;
    await mkdir(rescued, { recursive: true, mode: this.topMode });
    // Through a descriptor, so that nobody who may write above it can redirect root's writes.
    const top = await open(rescued, constants.O_RDONLY | constants.O_DIRECTORY | constants.O_NOFOLLOW);
    try {
      checkOwn(await top.stat());
      const name = await this.keepBelow(pathOf(top.fd), path, parts);
      return rescued + fromBytes(name.slice(pathOf(top.fd).length));
    } finally {
      await top.close();
    }
  }

  private get topMode(): number {
    return process.geteuid?.() === 0 ? PASSABLE : 0o700;
  }

  private async keepBelow(top: string, path: string, parts: Iterable<FilePart>): Promise<string> {
    const names = path.split('/');
    const { file, name } = await this.createAnywhere(
      top,
      path.length > MAX_PATH_BYTES ? names.slice(-1) : names,
    );
    try {
      for (const { offset, data } of parts) {
        if (!data) await file.truncate(offset);
        for (let done = 0; data && done < data.length;)
          done += (await file.write(data, done, data.length - done, offset + done)).bytesWritten;
      }
      if (this.isForAnother) await file.chown(this.account.uid, this.account.gid);
      await file.sync();
      await syncDirectory(name.slice(0, name.lastIndexOf('/')));
      return name;
    } catch (error) {
      await unlink(asPath(name));
      throw error;
    } finally {
      await file.close();
    }
  }

  /** A second file of the same path goes to `TIME.2`, and so on. */
  private async createAnywhere(top: string, names: string[]): Promise<{ file: FileHandle; name: string }> {
    const now = systemClock.wallMs();
    const time = new Intl.DateTimeFormat('sv', { dateStyle: 'short', timeStyle: 'medium' }).format(now);
    if (now - this.batch.lastUsedAt > TOGETHER_MS)
      this.batch.name = time.replace(' ', '_').replaceAll(':', '');
    this.batch.lastUsedAt = now;
    for (let copy = 1; ; copy++) {
      try {
        return await this.create(top, [`${this.batch.name}${copy > 1 ? `.${copy}` : ''}`, ...names]);
      } catch (error) {
        if (!hasCode(error, 'EEXIST', 'ENOTDIR', 'EISDIR') || copy === MAX_COPIES) throw error;
      }
    }
  }

  private async create(top: string, names: string[]): Promise<{ file: FileHandle; name: string }> {
    let path = top;
    for (const name of names.slice(0, -1)) await this.makeDirectory((path += `/${name}`));
    const name = `${path}/${names.at(-1)}`;
    return { file: await open(asPath(name), 'wx', 0o600), name };
  }

  /** Root keeps the directories, since their owner could redirect its writes. */
  private async makeDirectory(path: string): Promise<void> {
    try {
      await mkdir(asPath(path), 0o700);
    } catch (error) {
      if (hasCode(error, 'EEXIST')) return;
      throw error;
    }
    await syncDirectory(path.slice(0, path.lastIndexOf('/')));
    if (!this.isForAnother) return;
    await chown(asPath(path), 0, this.account.gid);
    await chmod(asPath(path), 0o750);
  }
}
