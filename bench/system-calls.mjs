// Counts the system calls of a running process, with all its threads and descendants.
import { readFileSync } from 'node:fs';
import { family, readThreads } from './processes.mjs';
import { startDaemon } from './programs.mjs';

/** Returns how often each call was made during `work`, and their `total`. strace slows `work` down a lot. */
export async function countSystemCalls(pid, summaryFile, work) {
  const pids = family(pid);
  const flags = ['-f', '-c', '--summary-columns=name,calls', '-o', summaryFile, '-p', pids.join()];
  const strace = startDaemon('strace', flags);
  const isTraced = (status) => !status.includes('TracerPid:\t0\n');
  await strace.waitUntil(() => pids.flatMap((member) => readThreads(member, 'status')).every(isTraced));
  await work();
  await strace.stop();
  const lines = readFileSync(summaryFile, 'utf8').matchAll(/^(\w+) +(\d+)$/gm);
  return Object.fromEntries([...lines].map(([, name, calls]) => [name, Number(calls)]));
}
