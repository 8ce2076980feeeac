// A mount belongs to whoever makes it, so root must open it to everyone in order to open it to `user`.
// All others are turned away here. The kernel keeps no name at the top of such a mount (see
// cache/trust.ts), so that every way in passes this check.
import { lstat } from 'node:fs/promises';
import { toBytes } from '../../platform/libc';
import { isWithin } from '../../platform/mount-table';
import { type PathUsers, findPathUsers } from '../../platform/path-users';
import type { FileSystem } from '../file-system';
import { type KernelCall, isOnOpenFile } from './call';

export class Strangers {
  private readonly toRestore = new Set<string>();
  private restoring = false;
  private search: Promise<PathUsers | undefined> | undefined;

  constructor(
    private readonly fs: FileSystem,
    private readonly mountPoint: string,
    private readonly soleUser: number | undefined,
  ) {}

  isStranger({ uid, kind }: KernelCall): boolean {
    return this.soleUser !== undefined && uid !== this.soleUser && uid !== 0 && !isOnOpenFile(kind);
  }

  /**
   * After a refused lookup the kernel forgets the name for everyone: programs inside lose their
   * working directory until it is looked up again, and mounts beneath it are detached for good.
   * ENOMEM is the only error that avoids this on every kernel, so a name in use gets it.
   */
  async turnAway(call: KernelCall): Promise<void> {
    const held = call.lookedUp && this.fs.names.held(call.lookedUp);
    if (held?.path === undefined) return call.fail('EACCES');
    const mountPoint = toBytes(this.mountPoint);
    const inside = `/${held.path}`;
    const users = await (this.search ??= findPathUsers(mountPoint)
      .catch(() => undefined)
      .finally(() => (this.search = undefined)));
    const isInUse =
      !users ||
      users.workingDirectories.has(mountPoint + inside) ||
      users.mountedInside.some((path) => isWithin(path, inside));
    if (isInUse || this.fs.link.isSilent) return call.fail('ENOMEM');
    call.fail('EACCES');
    // Look the directory up again, in case a program has entered it since the search.
    if (held.isDirectory) this.toRestore.add(mountPoint + inside);
    if (!this.restoring) await this.restore();
  }

  private async restore(): Promise<void> {
    this.restoring = true;
    for (const path of this.toRestore) {
      this.toRestore.delete(path);
      await lstat(Buffer.from(path, 'latin1')).catch(() => undefined);
    }
    this.restoring = false;
  }
}
