// Time that nobody can set. It counts from the machine's start, so it means something only within one boot.
import { readFileSync } from 'node:fs';
import { uptime } from 'node:os';

/** Empty if the kernel does not say. */
export function readBootId(): string {
  // The server's unit sets this, without the kernel's dashes.
  const fromUnit = /^(\w{8})(\w{4})(\w{4})(\w{4})(\w{12})$/.exec(process.env.NETFS_BOOT_ID ?? '');
  if (fromUnit) return fromUnit.slice(1).join('-');
  try {
    return readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim();
  } catch {
    return '';
  }
}

/** CLOCK_BOOTTIME: the same in every process, and it runs on through a suspend. */
export const uptimeMs = (): number => Math.round(uptime() * 1000);
