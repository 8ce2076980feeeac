// Who on this machine would notice if the kernel forgot a name. It reads all of /proc, in the background.
import { readFile, readdir, readlink } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { parseMountTable } from './mount-table';

export interface PathUsers {
  /** Bytes, held one to a character. */
  workingDirectories: Set<string>;
  /** What is mounted inside the given mount, in any namespace, by its path from that file system's root. */
  mountedInside: string[];
}

const linkAt = (path: string): Promise<string> => readlink(path, 'latin1').catch(() => '');

export async function findPathUsers(mountPoint: string): Promise<PathUsers> {
  const users: PathUsers = { workingDirectories: new Set(), mountedInside: [] };
  const namespaces = new Set<string>();
  let device: number | undefined;
  for (const pid of ['self', ...(await readdir('/proc')).filter((name) => /^\d+$/.test(name))]) {
    users.workingDirectories.add(await linkAt(`/proc/${pid}/cwd`));
    const namespace = await linkAt(`/proc/${pid}/ns/mnt`);
    if (namespaces.has(namespace)) continue;
    namespaces.add(namespace);
    const mounts = parseMountTable(await readFile(`/proc/${pid}/mountinfo`, 'latin1').catch(() => ''));
    device ??= mounts.findLast((mount) => mount.mountPoint === mountPoint)?.device;
    for (const parent of mounts.filter((mount) => mount.device === device)) {
      const children = mounts.filter(({ parentId }) => parentId === parent.id);
      users.mountedInside.push(
        ...children.map((child) => join(parent.root, relative(parent.mountPoint, child.mountPoint))),
      );
    }
  }
  return users;
}
