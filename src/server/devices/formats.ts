// What the files of devices hold. Each reader gives undefined for a file that is damaged, or from a later release.
import { closeSync, constants, fstatSync, openSync, readFileSync } from 'node:fs';
import { z } from 'zod';
import { hasCode } from '../../platform/libc';
import { keyIdOf } from '../../transport/key-id';

const LARGEST_FILE = 4096;

const storedKey = z.object({
  format: z.literal('netfs-device-1'),
  name: z.string().nullable(),
  key: z.hex(),
  madeAt: z.iso.datetime(),
  madeIn: z.object({ boot: z.string(), bootedAtMs: z.number(), uptimeMs: z.number() }).optional(),
});
const lastSeen = z.object({ format: z.literal('netfs-seen-1'), at: z.iso.datetime(), address: z.string() });

export type StoredKey = z.output<typeof storedKey>;
export type LastSeen = z.output<typeof lastSeen>;

/** Throws ENOENT if there is no such file. A FIFO or a huge file in its place costs no time. */
function readJson(path: string): unknown {
  let fd;
  try {
    fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    const stats = fstatSync(fd);
    return stats.isFile() && stats.size <= LARGEST_FILE ? JSON.parse(readFileSync(fd, 'utf8')) : undefined;
  } catch (error) {
    if (hasCode(error, 'ENOENT')) throw error;
    return undefined;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

/** The file's `id` is made from its key, and so shows any damage to that. */
export function readStoredKey(path: string, id: string): StoredKey | undefined {
  const { data } = storedKey.safeParse(readJson(path));
  return data && keyIdOf(Buffer.from(data.key, 'hex')) === id ? data : undefined;
}

export const readLastSeen = (path: string): LastSeen | undefined => lastSeen.safeParse(readJson(path)).data;

export const lineOf = (value: StoredKey | LastSeen): string => `${JSON.stringify(value)}\n`;
