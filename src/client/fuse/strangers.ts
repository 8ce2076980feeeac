// A mount belongs to whoever makes it, so root must open it to everyone in order to open it to `user`.
// All others are turned away here. The kernel keeps no name at the top of such a mount (see
// presenter.ts), so that every way in passes this check.
import { lstat, readFile } from 'node:fs/promises';
import { toBytes } from '../../platform/libc';
import { isWithin, parseMountTable } from '../../platform/mount-table';
import type { Node } from '../cache/node';
import type { FileSystem } from '../file-system';
import { ON_OPEN_FILES } from './abi';
import type { KernelRequest } from './request';

export class Strangers {
  private readonly toRestore = new Set<string>();
  private restoring = false;

  constructor(private readonly fs: FileSystem) {}

  isStranger({ uid, opcode }: KernelRequest): boolean {
    const { soleUser } = this.fs;
    return soleUser !== undefined && uid !== soleUser && uid !== 0 && !ON_OPEN_FILES.has(opcode);
  }

  /**
   * After a refused lookup the kernel forgets the name for everyone: programs inside lose their
   * working directory until it is looked up again, and mounts beneath it are detached for good.
   */
  async turnAway(request: KernelRequest, held: Node | undefined): Promise<void> {
    if (!held?.directory || held.path === undefined) return request.fail('EACCES');
    const path = `${toBytes(this.fs.options.mountPoint)}/${held.path}`;
    const mounts = parseMountTable(await readFile('/proc/self/mountinfo', 'latin1').catch(() => ''));
    const cannotBeUndone =
      this.fs.session.link.isSilent || mounts.some(({ mountPoint }) => isWithin(mountPoint, path));
    // The one refusal that every kernel takes without forgetting the name.
    if (cannotBeUndone) return request.fail('ENOMEM');
    request.fail('EACCES');
    this.toRestore.add(path);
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
