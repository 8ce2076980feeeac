import koffi from 'koffi';
import { Failure } from './failure';
import { bind } from './libc';

export interface Account {
  name: string;
  uid: number;
  gid: number;
  home?: string;
}

const passwd = koffi.struct({
  name: 'const char*',
  password: 'const char*',
  uid: 'uint',
  gid: 'uint',
  comment: 'const char*',
  home: 'const char*',
});
const libc = koffi.load(null);
const byName = libc.func('void* getpwnam(const char*)');
const byNumber = libc.func('void* getpwuid(uint)');
const getgrouplist = bind('int getgrouplist(const void*, uint, void*, void*)');

const MAX_GROUPS = 65536;

/** A number needs no entry in the user database; its group is then `fallbackGid`, or the same number. */
export function findAccount(user: string | number, fallbackGid?: number): Account {
  const numeric = /^\d+$/.test(String(user)) && Number(user) < 2 ** 32 - 1;
  const entry: unknown = numeric ? byNumber(Number(user)) : byName(String(user));
  if (entry) {
    const { name, uid, gid, home } = koffi.decode(entry, passwd) as Account;
    return { name, uid, gid, home };
  }
  if (numeric) return { name: String(user), uid: Number(user), gid: fallbackGid ?? Number(user) };
  throw new Failure(
    `there is no user '${user}' on this machine: set user to an account's name or number`,
    'usage',
  );
}

export function callerAccount(): Account {
  const gid = process.getegid?.() ?? 0;
  return { ...findAccount(process.geteuid?.() ?? 0), gid };
}

export function groupsOf({ name, gid }: Account): number[] {
  const groups = Buffer.alloc(MAX_GROUPS * 4);
  const capacity = Buffer.alloc(4);
  capacity.writeInt32LE(MAX_GROUPS);
  const count = getgrouplist(Buffer.from(`${name}\0`), gid, groups, capacity);
  return Array.from({ length: count }, (_, index) => groups.readUInt32LE(index * 4));
}
