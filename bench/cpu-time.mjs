// The CPU time of a process and its descendants, read from /proc.
import { readFileSync, readdirSync } from 'node:fs';

function readOrEmpty(path) {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return ''; // The thread has just ended.
  }
}

function threadsOfFamily(pid) {
  const threads = readdirSync(`/proc/${pid}/task`).map((thread) => `/proc/${pid}/task/${thread}`);
  const children = readdirSync('/proc').filter(
    (name) => /^\d+$/.test(name) && readOrEmpty(`/proc/${name}/status`).includes(`\nPPid:\t${pid}\n`),
  );
  return [...threads, ...children.flatMap(threadsOfFamily)];
}

export function cpuMs(pid) {
  const nanoseconds = threadsOfFamily(pid).map((thread) => readOrEmpty(`${thread}/schedstat`).split(' ')[0]);
  return nanoseconds.reduce((sum, value) => sum + Number(value), 0) / 1e6;
}
