import { bind, cString } from './libc';

const c = {
  get: bind('long getxattr(const void*, const void*, void*, size_t)'),
  set: bind('int setxattr(const void*, const void*, const void*, size_t, int)'),
  remove: bind('int removexattr(const void*, const void*)'),
  list: bind('long listxattr(const void*, void*, size_t)'),
  listOfLink: bind('long llistxattr(const void*, void*, size_t)'),
};

const scratch = Buffer.alloc(64 * 1024);

export const getXattr = (path: string, name: string): Buffer =>
  Buffer.from(scratch.subarray(0, c.get(cString(path), cString(name), scratch, scratch.length)));

export const setXattr = (path: string, name: string, value: Buffer, flags: number): void =>
  void c.set(cString(path), cString(name), value.length > 0 ? value : scratch, value.length, flags);

export const removeXattr = (path: string, name: string): void => void c.remove(cString(path), cString(name));

export const listXattrs = (path: string): string[] =>
  scratch.toString('latin1', 0, c.list(cString(path), scratch, scratch.length)).split('\0');

/** Whether a name may start with `prefix`. Cheap for the usual file, which has no attributes. */
export function mayHaveXattrs(path: string, follow: boolean, prefix: string): boolean {
  const list = follow ? c.list : c.listOfLink;
  const file = cString(path);
  if (list.unchecked(file, null, 0) <= 0) return false;
  const length = list.unchecked(file, scratch, scratch.length);
  return length < 0 || scratch.subarray(0, length).includes(prefix);
}
