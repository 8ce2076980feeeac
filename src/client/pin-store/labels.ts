// Each pin store has two small files that anybody can read without opening its databases. `label` is a line of JSON that
// says whose store it is, and `undelivered` holds 1 while the server may lack some of its changes.
import { closeSync, constants, openSync, readSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { bestEffort } from '../journal/best-effort';

const FORMAT = 'netfs-pins-label-1';
const MAX_BYTES = 64 * 1024;
export const UNDELIVERED = 'undelivered';

const stored = z.object({
  server: z.string(),
  port: z.number(),
  /** The mount's `path`. */
  path: z.string(),
  mountPoint: z.string(),
  /** As in a journal's header. */
  root: z.string(),
});
export type Label = z.output<typeof stored>;

export interface Labelled {
  id: string;
  path: string;
  /** Undefined if it is damaged, or of a later format. */
  label: Label | undefined;
  isUndelivered: boolean;
}

export const storesIn = (stateDir: string): string => join(stateDir, 'pins');

export const encodeLabel = ({ server, port, path, mountPoint, root }: Label): string =>
  `${JSON.stringify({ format: FORMAT, server, port, path, mountPoint, root })}\n`;

function readStart(path: string): string {
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOFOLLOW);
  try {
    const start = Buffer.allocUnsafe(MAX_BYTES);
    return start.toString('utf8', 0, readSync(fd, start));
  } finally {
    closeSync(fd);
  }
}

export function listStores(stateDir: string): Labelled[] {
  const ids = bestEffort(() => readdirSync(storesIn(stateDir))) ?? [];
  return ids
    .filter((id) => /^[0-9a-f]{32}$/.test(id))
    .map((id) => {
      const path = join(storesIn(stateDir), id);
      const text = bestEffort((): unknown => JSON.parse(readStart(join(path, 'label'))));
      const label = stored.extend({ format: z.literal(FORMAT) }).safeParse(text).data;
      return { id, path, label, isUndelivered: bestEffort(() => readStart(join(path, UNDELIVERED))) === '1' };
    });
}
