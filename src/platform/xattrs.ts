import { bind, cString } from './libc';

const c = {
  get: bind('long getxattr(const void*, const void*, void*, size_t)'),
  getOfLink: bind('long lgetxattr(const void*, const void*, void*, size_t)'),
  set: bind('int setxattr(const void*, const void*, const void*, size_t, int)'),
  remove: bind('int removexattr(const void*, const void*)'),
  list: bind('long listxattr(const void*, void*, size_t)'),
  listOfLink: bind('long llistxattr(const void*, void*, size_t)'),
};

const scratch = Buffer.alloc(64 * 1024);

export const getXattr = (path: string, name: string): Buffer =>
  Buffer.from(scratch.subarray(0, c.get(cString(path), cString(name), scratch, scratch.length)));

/** As `getXattr`, on libuv's pool, for a call that may block. */
export async function getXattrInBackground(path: string, name: string): Promise<Buffer> {
  const value = Buffer.alloc(scratch.length);
  return value.subarray(0, await c.get.inBackground(cString(path), cString(name), value, value.length));
}

export const setXattr = (path: string, name: string, value: Buffer, flags: number): void =>
  void c.set(cString(path), cString(name), value.length > 0 ? value : scratch, value.length, flags);

export function removeXattr(path: string, name: string): void {
  c.remove(cString(path), cString(name));
}

export const listXattrs = (path: string): string[] =>
  scratch.toString('latin1', 0, c.list(cString(path), scratch, scratch.length)).split('\0');

const NONE: string[] = [];

/** As `listXattrs`, but cheap for the usual file, which has none. Undefined if they cannot be told. */
export function peekXattrs(path: string, follow: boolean): string[] | undefined {
  const list = follow ? c.list : c.listOfLink;
  const file = cString(path);
  if (list.unchecked(file, null, 0) <= 0) return NONE;
  const length = list.unchecked(file, scratch, scratch.length);
  return length < 0 ? undefined : scratch.toString('latin1', 0, length).split('\0');
}

/** As `getXattr`, in bytes held one to a character. Undefined if it cannot be read. */
export function peekXattr(path: string, follow: boolean, name: string): string | undefined {
  const length = (follow ? c.get : c.getOfLink).unchecked(
    cString(path),
    cString(name),
    scratch,
    scratch.length,
  );
  return length < 0 ? undefined : scratch.toString('latin1', 0, length);
}
