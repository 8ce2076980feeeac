// What a process holds, read from /proc.
import { readFileSync, readdirSync, readlinkSync } from 'node:fs';

/** Where each open descriptor leads. */
export function openPaths(pid) {
  return readdirSync(`/proc/${pid}/fd`).flatMap((fd) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${fd}`);
    } catch {
      return []; // Closed since the listing.
    }
  });
}

const statusBytes = (pid, field) =>
  1024 * Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]);

export const peakMemoryBytes = (pid) => statusBytes(pid, 'VmHWM');
export const mappedFileBytes = (pid) => statusBytes(pid, 'RssFile');

/** The sum of `measure(pid)` over a server's supervisor and workers. */
export const serverTotal = (server, measure) =>
  [server.pid, ...server.workerPids()].reduce((sum, pid) => sum + measure(pid), 0);

/** How often its threads have gone to sleep of their own accord, and so been woken. Load does not add to it. */
export function wakeUps(pid) {
  const ofThread = (thread) =>
    Number(
      /^voluntary_ctxt_switches:\s*(\d+)/m.exec(
        readFileSync(`/proc/${pid}/task/${thread}/status`, 'utf8'),
      )[1],
    );
  return readdirSync(`/proc/${pid}/task`).reduce((sum, thread) => sum + ofThread(thread), 0);
}
