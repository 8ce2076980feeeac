// Changes that must not happen twice, for tests that lose their reply.
import { existsSync, lstatSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { appendFile } from '../../support/file-calls.mjs';
import { pollUntil, delivered } from '../../support/index.mjs';

const isThere = (path) => lstatSync(path, { throwIfNoEntry: false }) !== undefined;

/** Each takes a path that is its own. A repeat would fail with EEXIST or ENOENT, or double the text. */
export const UNREPEATABLE = {
  mkdir: { make: (sys, path) => sys.mkdir(path), isDone: existsSync },
  create: {
    make: async (sys, path) => sys.close(await sys.open(path, 'O_WRONLY|O_CREAT|O_EXCL')),
    isDone: existsSync,
  },
  symlink: { make: (sys, path) => sys.symlink('target', path), isDone: isThere },
  rename: {
    prepare: (path) => writeFileSync(path, ''),
    make: (sys, path) => sys.rename(path, `${path}-moved`),
    isDone: (path) => !existsSync(path) && existsSync(`${path}-moved`),
  },
  unlink: {
    prepare: (path) => writeFileSync(path, ''),
    make: (sys, path) => sys.unlink(path),
    isDone: (path) => !existsSync(path),
  },
  rmdir: { prepare: mkdirSync, make: (sys, path) => sys.rmdir(path), isDone: (path) => !existsSync(path) },
  append: {
    prepare: (path) => writeFileSync(path, 'first;'),
    make: (sys, path) => appendFile(sys, path, 'second;'),
    isDone: (path) => readFileSync(path, 'utf8') === 'first;second;',
  },
};

/**
 * Starts a change and returns once the server has made it, with the reply held in the relay.
 * The rig must have been made with `tap` from here, and `outcome` settles when the call does.
 */
export function replyCatcher() {
  let onReply;
  return {
    tap: (direction) => direction === 'down' && onReply?.(),
    async catchReply({ relay, mount, sys, onDisk, mounted }, name) {
      const { make, isDone } = UNREPEATABLE[name];
      let caught = false;
      // Lookups and opens on the way must pass, so the stall starts at the first reply after the change.
      onReply = () => {
        if (!isDone(onDisk(name))) return;
        relay.stall(['down']);
        [caught, onReply] = [true, undefined];
      };
      const outcome = make(sys, mounted(name)).then(() => delivered(mount));
      outcome.catch(() => {});
      await pollUntil(`the server to ${name}`, () => caught);
      return { outcome };
    },
  };
}
