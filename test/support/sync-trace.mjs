// Finds out with strace what a power cut could take back.
import { dirname, join } from 'node:path';

const CALLS = '/^(fsync|fdatasync|openat|mkdir|rename|unlink)(at2?)?$';

/** The `prefix` for a process whose trace is to go to `file`. */
export const tracedTo = (file) => ['strace', '-Dfy', '--seccomp-bpf', `-etrace=${CALLS}`, `-o${file}`];

/** A call that never ended has no `result`. strace gives it on a later line if another thread cuts in. */
function callsIn(trace) {
  const [calls, latestOf] = [[], new Map()];
  for (const [, thread, call, rest] of trace.matchAll(/^(\d+) +(?:(\w+)\(|<\.\.\. )(.*)/gm)) {
    if (call) {
      calls.push({ call, rest });
      latestOf.set(thread, calls.at(-1));
    }
    latestOf.get(thread).result = /\) += (-?\d+)/.exec(rest)?.[1];
  }
  return calls;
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
