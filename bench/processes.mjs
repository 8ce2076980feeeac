// A process with its descendants and their threads, read from /proc. Any of them may end while it is being read.
import { readFileSync, readdirSync } from 'node:fs';

function unlessEnded(read, nothing) {
  try {
    return read();
  } catch (error) {
    if (['ENOENT', 'ESRCH'].includes(error.code)) return nothing;
    throw error;
  }
}

export const readProc = (path) => unlessEnded(() => readFileSync(`/proc/${path}`, 'utf8'), '');

/** The fields of `stat`, by the numbers that proc(5) gives them. The name, which may hold spaces, is left out. */
export const statFields = (pid) => ['', pid, ...readProc(`${pid}/stat`).replace(/^.*\)/s, '').split(' ')];

/** Parents come before their children. */
export function family(pid) {
  const all = readdirSync('/proc').filter((name) => /^\d+$/.test(name));
  const parents = new Map(all.map((name) => [name, statFields(name)[4]]));
  const from = (parent) => [parent, ...all.filter((name) => parents.get(name) === parent).flatMap(from)];
  return from(`${pid}`);
}

/** The text of `file` for each thread of one process. */
export const readThreads = (pid, file) =>
  unlessEnded(() => readdirSync(`/proc/${pid}/task`), []).map((thread) =>
    readProc(`${pid}/task/${thread}/${file}`),
  );
