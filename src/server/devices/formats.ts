// What the files of devices hold. Each reader gives undefined for a file that is damaged, or from a later release.
import { createHash } from 'node:crypto';
import { closeSync, constants, fstatSync, openSync, readFileSync } from 'node:fs';
import { z } from 'zod';
import { hasCode } from '../../platform/libc';
import { isValidName } from '../../protocol/structs';
import { keyIdOf } from '../../transport/key-id';
import { ALL_RIGHTS, type Rights, isRestricted } from './rights';

const LARGEST_FILE = 16 * 1024;

const keyFields = z.object({
  name: z.string().nullable(),
  key: z.hex(),
  madeAt: z.iso.datetime(),
  madeIn: z.object({ boot: z.string(), bootedAtMs: z.number(), uptimeMs: z.number() }).optional(),
});
const subdirectory = z.string().refine((path) => path === '' || path.split('/').every(isValidName));
/** Releases before 0.6.0 would ignore the rights. They cannot read format 2, and so let its holder have nothing. */
const storedKey = z.discriminatedUnion('format', [
  keyFields.extend({ format: z.literal('netfs-device-1'), rights: z.never().optional() }),
  keyFields.extend({
    format: z.literal('netfs-device-2'),
    rights: z.strictObject({ readOnly: z.boolean(), path: subdirectory }),
    check: z.string(),
  }),
]);
const lastSeen = z.object({ format: z.literal('netfs-seen-1'), at: z.iso.datetime(), address: z.string() });

export type StoredKey = z.output<typeof keyFields> & { rights: Rights };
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

/** Damage to a path could otherwise open another directory. */
const checkOf = (key: string, { readOnly, path }: Rights): string =>
  createHash('sha256').update(`${key} ${readOnly} ${path}`).digest('hex').slice(0, 16);

/** The file's `id` is made from its key, and so shows any damage to that. */
export function readStoredKey(path: string, id: string): StoredKey | undefined {
  const { data } = storedKey.safeParse(readJson(path));
  if (!data || keyIdOf(Buffer.from(data.key, 'hex')) !== id) return undefined;
  if (data.format === 'netfs-device-1') return { ...data, rights: ALL_RIGHTS };
  return data.check === checkOf(data.key, data.rights) ? data : undefined;
}

export const readLastSeen = (path: string): LastSeen | undefined => lastSeen.safeParse(readJson(path)).data;

const lineOf = (value: z.input<typeof storedKey> | LastSeen): string => `${JSON.stringify(value)}\n`;

export const lineOfKey = ({ rights, ...fields }: StoredKey): string =>
  lineOf(
    isRestricted(rights)
      ? { format: 'netfs-device-2', ...fields, rights, check: checkOf(fields.key, rights) }
      : { format: 'netfs-device-1', ...fields },
  );

export const lineOfLastSeen = (address: string): string =>
  lineOf({ format: 'netfs-seen-1', at: new Date().toISOString(), address });
