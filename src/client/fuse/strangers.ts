// A mount belongs to whoever makes it, so root must open it to everyone in order to open it to `user`.
// All others are turned away here. The kernel keeps no name at the top of such a mount (see
// presenter.ts), so that every way in passes this check.
import { lstat } from 'node:fs/promises';
import { toBytes } from '../../platform/libc';
import { isWithin } from '../../platform/mount-table';
import { type PathUsers, findPathUsers } from '../../platform/path-users';
import type { Node } from '../cache/node';
import type { FileSystem } from '../file-system';
import { ON_OPEN_FILES } from './abi';
import type { KernelRequest } from './request';

export class Strangers {
  private readonly toRestore = new Set<string>();
  private restoring = false;
  private search: Promise<PathUsers | undefined> | undefined;

  constructor(private readonly fs: FileSystem) {}

  isStranger({ uid, opcode }: KernelRequest): boolean {
    const { soleUser } = this.fs;
    return soleUser !== undefined && uid !== soleUser && uid !== 0 && !ON_OPEN_FILES.has(opcode);
  }

  /**
   * After a refused lookup the kernel forgets the name for everyone: programs inside lose their
   * working directory until it is looked up again, and mounts beneath it are detached for good.
   * ENOMEM is the one refusal that every kernel takes without that, so a name in use gets it.
   */
  async turnAway(request: KernelRequest, held: Node | undefined): Promise<void> {
    if (held?.path === undefined) return request.fail('EACCES');
    const [mountPoint, inside] = [toBytes(this.fs.options.mountPoint), `/${held.path}`];
    const users = await (this.search ??= findPathUsers(mountPoint)
      .catch(() => undefined)
      .finally(() => (this.search = undefined)));
    const isInUse =
      !users ||
      users.workingDirectories.has(mountPoint + inside) ||
      users.mountedInside.some((path) => isWithin(path, inside));
    if (isInUse || this.fs.session.link.isSilent) return request.fail('ENOMEM');
    request.fail('EACCES');
    // For a program that has entered it since the search.
    if (held.directory) this.toRestore.add(mountPoint + inside);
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
