// Who this process acts as.
import { type Account, groupsOf } from './accounts';
import { bind } from './libc';
import { SystemCall } from './system-calls';

const CAPABILITY_VERSION_3 = 0x20080522;

const c = {
  setgroups: bind('int setgroups(size_t, const void*)'),
  setresuid: bind('int setresuid(uint, uint, uint)'),
  setresuidOfThread: bind('long syscall(long, long, long, long)'),
  setresgid: bind('int setresgid(uint, uint, uint)'),
  setfsuid: bind('int setfsuid(uint)'),
  setfsgid: bind('int setfsgid(uint)'),
  capget: bind('int capget(void*, void*)'),
  capset: bind('int capset(void*, const void*)'),
};

export const isRoot = (): boolean => process.geteuid?.() === 0;

/** With `revocable`, `asRoot` keeps working afterwards. */
export function dropRoot(account: Account, revocable: boolean): void {
  const groups = groupsOf(account);
  c.setgroups(groups.length, Buffer.from(new Uint32Array(groups).buffer));
  c.setresgid(account.gid, account.gid, account.gid);
  c.setresuid(account.uid, account.uid, revocable ? 0 : account.uid);
}

/** From a revocable account to another, or back to root. No other thread may be waiting for a disk. */
export function changeAccount(account: Account): void {
  c.setresuid(0, 0, 0);
  dropRoot(account, true);
}

/** Only this thread becomes root: the C library would wait for all others, and one may be stuck on a disk. */
export function asRoot<T>(work: () => T): T {
  const uid = process.geteuid?.() ?? 0;
  c.setresuidOfThread(SystemCall.setresuid, 0, 0, 0);
  try {
    return work();
  } finally {
    c.setresuidOfThread(SystemCall.setresuid, uid, uid, 0);
  }
}

/** For root: what `create` makes belongs to that owner from its first moment, with root's rights kept. */
export function creatingAs<T>(uid: number, gid: number, create: () => T): T {
  const header = Buffer.alloc(8);
  header.writeUInt32LE(CAPABILITY_VERSION_3);
  const capabilities = Buffer.alloc(24);
  c.capget(header, capabilities);
  const previousGid = c.setfsgid.unchecked(gid);
  c.setfsuid.unchecked(uid);
  try {
    // setfsuid took the file capabilities away, but the client's kernel has checked the modes.
    c.capset(header, capabilities);
    return create();
  } finally {
    c.setfsuid.unchecked(0);
    c.setfsgid.unchecked(previousGid >>> 0);
  }
}
