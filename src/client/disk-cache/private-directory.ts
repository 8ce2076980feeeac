// The directory that holds the blocks. It is reached through a descriptor, so that nobody who may write
// above it can put another in its place. All calls run on libuv's pool.
import { constants } from 'node:fs';
import { type FileHandle, mkdir, open, readdir, stat, unlink } from 'node:fs/promises';
import { pathOf } from '../../platform/files';

const { O_CREAT, O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, O_TRUNC, O_WRONLY } = constants;
const PLAIN_FILE = O_NOFOLLOW | O_NONBLOCK;

export class PrivateDirectory {
  private constructor(private readonly handle: FileHandle) {}

  /** Makes it if it is missing. */
  static async open(path: string): Promise<PrivateDirectory> {
    await mkdir(path, { recursive: true, mode: 0o700 });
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

  names(): Promise<string[]> {
    return readdir(this.path(''));
  }

  /** Milliseconds, as exact as the file system's access times are. */
  async lastUseOf(name: string): Promise<number> {
    const { atimeMs, mtimeMs } = await stat(this.path(name));
    return Math.max(atimeMs, mtimeMs);
  }

  async read(name: string, mostBytes: number): Promise<Buffer> {
    const file = await open(this.path(name), O_RDONLY | PLAIN_FILE);
    try {
      const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(mostBytes), 0, mostBytes, 0);
      return buffer.subarray(0, bytesRead);
    } finally {
      await file.close();
    }
  }

  async write(name: string, bytes: Buffer): Promise<void> {
    const file = await open(this.path(name), O_WRONLY | O_CREAT | O_TRUNC | PLAIN_FILE, 0o600);
    try {
      await file.writeFile(bytes);
    } finally {
      await file.close();
    }
  }

  /** It never fails: what cannot be removed is tried again after the next look at the names. */
  async remove(name: string): Promise<void> {
    await unlink(this.path(name)).catch(() => undefined);
  }

  close(): Promise<void> {
    return this.handle.close();
  }

  private path(name: string): string {
    // Once it is closed, its descriptor is -1, and the call fails.
    return `${pathOf(this.handle.fd)}/${name}`;
  }
}
