import { readFileSync } from 'node:fs';
import { bind } from './libc';

const SIGKILL_BIT = 1 << 8;
const PF_EXITING = 4;
const SIGNAL_MASK = 0x7f;

const setsid = bind('int setsid()');
const mallocTrim = bind('int malloc_trim(size_t)');

/** glibc keeps freed buffers for itself, even while the JavaScript heap grows beside them. */
export function returnFreeMemory(): void {
  mallocTrim(0);
}

/** Makes this process deaf to its terminal's hang-up and Ctrl-C. */
export function leaveTerminalSession(): void {
  setsid.unchecked();
}

/** Whether a signal is about to end the thread, which the kernel marks as a pending SIGKILL, or is ending it. */
export function isBeingKilled(threadId: number): boolean {
  try {
    const stat = readFileSync(`/proc/${threadId}/stat`, 'latin1');
    // Numbered as in proc(5), where the state after the command's name is field 3.
    const field = (number: number): number =>
      Number(stat.slice(stat.lastIndexOf(')') + 2).split(' ')[number - 3]);
    const [flags, pendingSignals, exitStatus] = [field(9), field(31), field(52)];
    return (
      (pendingSignals & SIGKILL_BIT) !== 0 || ((flags & PF_EXITING) !== 0 && (exitStatus & SIGNAL_MASK) !== 0)
    );
  } catch {
    return false;
  }
}
