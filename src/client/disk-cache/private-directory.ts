// The directory that holds the blocks. It is reached through a descriptor, so that nobody who may write
// above it can put another in its place. All calls run on libuv's pool.
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { type FileHandle, lstat, mkdir, open, opendir } from 'node:fs/promises';
import { promisify } from 'node:util';
import { pathOf } from '../../platform/files';
import { hasCode } from '../../platform/libc';

const { O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK, O_RDONLY } = fs.constants;
// For each block. Unlike the calls of `fs/promises`, these make no object for each open file.
const [openFile, read, close] = [promisify(fs.open), promisify(fs.read), promisify(fs.close)];
const [writeFile, rename, unlink] = [promisify(fs.writeFile), promisify(fs.rename), promisify(fs.unlink)];
const NAMES_PER_CALL = 1024;
const DRAFT = /^[0-9a-f]{32}-\d+\.[0-9a-f]{8}\.new$/;
const randomId = (): string => randomBytes(4).toString('hex');
const DRAFT_SUFFIX = `.${randomId()}.new`;
export const LAST_DAMAGED = 'last-damaged';

/** A block that is being written, or that a killed client has left unfinished. */
export const isDraftName = (name: string): boolean => DRAFT.test(name);

export class PrivateDirectory {
  private constructor(private readonly handle: FileHandle) {}

  /** Makes the directory if it is missing. */
  static async open(path: string): Promise<PrivateDirectory> {
    await mkdir(path, { recursive: true, mode: 0o700 }).catch((error: unknown) => {
      // Something else has the name, which the next call reports.
      if (!hasCode(error, 'EEXIST')) throw error;
    });
    const handle = await open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW);
    try {
      const isPrivate = async (): Promise<boolean> => {
        const { uid, mode } = await handle.stat();
        return uid === process.geteuid?.() && (mode & 0o077) === 0;
      };
      if ((await handle.stat()).uid === process.geteuid?.() && !(await isPrivate()))
        await handle.chmod(0o700);
      if (!(await isPrivate())) throw new Error('other users could read it');
      return new PrivateDirectory(handle);
    } catch (error) {
      await handle.close();
      throw error;
    }
  }

  /** Streams the entries, since all of them at once would take tens of megabytes. */
  entries(): Promise<fs.Dir> {
    return opendir(this.path(''), { bufferSize: NAMES_PER_CALL });
  }

  /** Milliseconds, as exact as the file system's access times are. */
  async lastUseOf(name: string): Promise<number> {
    const { atimeMs, mtimeMs } = await lstat(this.path(name));
    return Math.max(atimeMs, mtimeMs);
  }

  async read(name: string, into: Buffer): Promise<Buffer> {
    const fd = await openFile(this.path(name), O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
    try {
      const { bytesRead } = await read(fd, into, 0, into.length, 0);
      return into.subarray(0, bytesRead);
    } finally {
      await close(fd);
    }
  }

  /** Writes atomically, since other mounts may be reading. A failure leaves no file behind. */
  async write(name: string, bytes: Buffer): Promise<void> {
    const draft = name + DRAFT_SUFFIX;
    try {
      await writeFile(this.path(draft), bytes, { flag: 'wx', mode: 0o600 });
      await rename(this.path(draft), this.path(name));
    } catch (error) {
      await this.remove(draft);
      throw error;
    }
  }

  rename(name: string, to: string): Promise<void> {
    return rename(this.path(name), this.path(to));
  }

  /** Never rejects. Only the latest damaged file is kept, so that damage cannot fill the disk. */
  async setAside(name: string): Promise<void> {
    try {
      const isDirectory = (await lstat(this.path(name))).isDirectory();
      await rename(this.path(name), this.path(isDirectory ? `${name}.damaged-${randomId()}` : LAST_DAMAGED));
    } catch {
      await this.remove(name);
    }
  }

  /** Never rejects: a file that cannot be removed is found again by the next count. */
  async remove(name: string): Promise<void> {
    await unlink(this.path(name)).catch(() => undefined);
  }

  close(): Promise<void> {
    return this.handle.close();
  }

  private path(name: string): string {
    // After `close` the descriptor is -1, so a call on this path fails.
    return `${pathOf(this.handle.fd)}/${name}`;
  }
}
