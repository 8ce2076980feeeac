// Lets the present schedule come between the system calls of the server's disk jobs, and renumber the inodes that
// those find.
import { product } from './product.mjs';

/** `world` is set while a disk job runs. `named` is the last call of that job that has changed a name. */
export const job = { world: undefined, named: undefined };

const NAMING_CALLS = ['mkdirAt', 'mknodAt', 'symlinkAt', 'linkAt', 'removeAt', 'renameAt'];
const CALLS = {
  'platform/files': [
    ...NAMING_CALLS,
    ...['openAt', 'reopen', 'openBeneath', 'openOnSameMount', 'readLinkAt', 'readDirectory', 'readIfCached'],
    ...['changeOwner', 'setTimes', 'truncate', 'writeAll', 'appendAll'],
  ],
  'platform/stat': ['statAt', 'generationAt'],
  'platform/xattrs': ['peekXattrs'],
  'platform/inotify': ['addWatch'],
};

for (const [path, names] of Object.entries(CALLS)) {
  const module = product(path);
  for (const name of names) {
    const call = module[name];
    module[name] = (...given) => {
      const { world } = job;
      world?.intruder.beforeSystemCall(name);
      const result = call(...given);
      if (NAMING_CALLS.includes(name)) job.named = name;
      if (name === 'statAt') world?.inodeNumbers?.renumber(result);
      return result;
    };
  }
}
