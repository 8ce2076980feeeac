// Finds out with strace what a power cut could take back.
import { dirname, join } from 'node:path';

const CALLS = '/^(fsync|fdatasync|openat|mkdir|rename|unlink)(at2?)?$';

/** The `prefix` for a process whose trace is to go to `file`. */
export const tracedTo = (file) => ['strace', '-Dfy', '--seccomp-bpf', `-etrace=${CALLS}`, `-o${file}`];

/** The calls of a trace, in the order of their ends. strace splits one over two lines if another thread cuts in. */
function callsIn(trace) {
  const unfinished = new Map();
  return trace.split('\n').flatMap((line) => {
    const [, thread, text = ''] = /^(\d+) +(.*)/.exec(line) ?? [];
    if (text.endsWith('<unfinished ...>')) unfinished.set(thread, text);
    const whole = text.replace(/^<\.\.\. \w+ resumed>/, () => unfinished.get(thread));
    const [, call, rest, result] = /^(\w+)\((.*)\) += (-?\d+|\?)/.exec(whole) ?? [];
    return call ? { call, rest, result } : [];
  });
}

/** Replays a trace, and gives what a power cut at its end, or at a rename, could take back. */
export function unsyncedIn(trace, beneath) {
  const [dirty, tooEarly, changed] = [new Set(), [], new Set()];
  for (const { call, rest, result } of callsIn(trace)) {
    const isSync = call === 'fsync' || call === 'fdatasync';
    if (isSync && result === '0') dirty.delete(/<(.*?)>/.exec(rest)[1]);
    if (isSync || result === '-1' || (call === 'openat' && !rest.includes('O_CREAT'))) continue;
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
