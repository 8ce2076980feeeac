import { bind } from './libc';

const setsid = bind('int setsid()');
const exitAtOnce = bind('void _exit(int)');
const mallocTrim = bind('int malloc_trim(size_t)');

/** glibc keeps freed buffers for itself, even while the JavaScript heap grows beside them. */
export function returnFreeMemory(): void {
  mallocTrim(0);
}

/** Node's own exit waits for every thread, also for one that is stuck on a disk. */
export function exitWithoutThreads(status: number): void {
  exitAtOnce.unchecked(status);
}

/** Makes this process deaf to its terminal's hang-up and Ctrl-C. */
export function leaveTerminalSession(): void {
  setsid.unchecked();
}
