// Finds out with strace what a power cut could take back.
import { dirname, join } from 'node:path';

const CALLS = '/^(fsync|fdatasync|openat|mkdir|rename|unlink)(at2?)?$';

/** The `prefix` for a process whose trace is to go to `file`. */
export const tracedTo = (file) => ['strace', '-Dfy', '--seccomp-bpf', `-etrace=${CALLS}`, `-o${file}`];

/** Replays a trace, and gives what a power cut at its end, or at a rename, could take back. */
export function unsyncedIn(trace, beneath) {
  const [dirty, tooEarly, changed] = [new Set(), [], new Set()];
  for (const line of trace.split('\n').filter((each) => !/= -1 |resumed>/.test(each))) {
    const [, call, rest] = /^\d+ +(\w+)\((.*)/.exec(line) ?? [];
    const isSync = call === 'fsync' || call === 'fdatasync';
    if (isSync) dirty.delete(/<(.*?)>/.exec(rest)[1]);
    if (!call || isSync || (call === 'openat' && !rest.includes('O_CREAT'))) continue;
    const paths = [...rest.matchAll(/(?:<([^>]*)>, )?"([^"]*)"/g)]
      .map(([, directory, name]) => (name.startsWith('/') ? name : join(directory ?? '', name)))
      .filter((path) => beneath.some((top) => path.startsWith(top)));
    if (call.startsWith('rename') && dirty.has(paths[0])) tooEarly.push(paths[0]);
    for (const path of paths) {
      changed.add(path.split(/[./]/).at(-1));
      dirty.add(dirname(path));
      if (rest.includes('O_EXCL')) dirty.add(path);
    }
  }
  return { unsynced: [...dirty, ...tooEarly], changed };
}
