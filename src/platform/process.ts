import { readFileSync } from 'node:fs';
import { bind } from './libc';

const SIGKILL_BIT = 1n << 8n;

const setsid = bind('int setsid()');

/** Makes this process deaf to its terminal's hang-up and Ctrl-C. */
export function leaveTerminalSession(): void {
  setsid.unchecked();
}

/** Whether a signal is ending the thread. The kernel marks any fatal signal as a pending SIGKILL. */
export function isBeingKilled(threadId: number): boolean {
  try {
    const pending = /^SigPnd:\s*(\w+)/m.exec(readFileSync(`/proc/${threadId}/status`, 'latin1'))?.[1];
    return (BigInt(`0x${pending ?? 0}`) & SIGKILL_BIT) !== 0n;
  } catch {
    return false;
  }
}
