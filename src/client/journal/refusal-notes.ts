// The directory `refusals`: a file for each mount point, which says why each rescued file is there, and which
// refusals `netfs sync` has yet to report. It has a JSON value on each line:
//
//     {"format": "netfs-refusals-1", "mountPoint": ...}
//     {"path": ..., "error": ..., "keptAs": ..., "message": ..., "at": ...}
//     {"named": true}        `netfs sync` has named all above
import { chownSync, closeSync, constants, existsSync, fstatSync, openSync, readFileSync } from 'node:fs';
import { mkdir, open, unlink } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { systemClock } from '../../platform/clock';
import { removeFile, renameFile, replaceFile, syncDirectoryInBackground } from '../../platform/durable';
import { isoTime } from '../../platform/time-text';
import { bestEffort } from './best-effort';
import { fileNameFor } from './file-names';
import type { Refusal } from './journal';

const FORMAT = 'netfs-refusals-1';
const MAX_FILE_BYTES = 256 * 1024 * 1024;
const NAMED = { named: true };

const firstLine = z.object({ format: z.string(), mountPoint: z.string() });
const named = z.object({ named: z.literal(true) });
const note = z.object({
  path: z.string(),
  error: z.string(),
  keptAs: z.string().nullable(),
  message: z.string(),
  at: z.string(),
});
type Note = z.output<typeof note>;

export interface Notes {
  mountPoint: string | null;
  /** The notes whose rescued file still exists, and those without one that `netfs sync` has not reported. */
  open: Note[];
  isDamaged: boolean;
}

const lineOf = (value: unknown): string => `${JSON.stringify(value)}\n`;
const parse = (line: string): unknown => bestEffort((): unknown => JSON.parse(line));

function readText(path: string): string {
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOFOLLOW);
  try {
    const stats = fstatSync(fd);
    return stats.isFile() && stats.size <= MAX_FILE_BYTES ? readFileSync(fd, 'utf8') : '';
  } finally {
    closeSync(fd);
  }
}

export const notesDirectoryOf = (stateDir: string): string => join(stateDir, 'refusals');

export function readNotes(path: string): Notes {
  const [first = '', ...lines] = readText(path).split('\n');
  const head = firstLine.safeParse(parse(first)).data;
  const notes: Notes = { mountPoint: head?.mountPoint ?? null, open: [], isDamaged: head?.format !== FORMAT };
  const values = lines.filter((line) => line !== '').map(parse);
  const lastNamed = values.findLastIndex((value) => named.safeParse(value).success);
  for (const [index, value] of values.entries()) {
    const found = note.safeParse(value).data;
    if (!found) notes.isDamaged ||= !named.safeParse(value).success;
    else if (found.keptAs === null ? index > lastNamed : existsSync(found.keptAs)) notes.open.push(found);
  }
  return notes;
}

export class RefusalNotes {
  private readonly path: string;
  private writing = Promise.resolve();

  /** `readers` is the group of the mount's owner, if that is not this process's account. */
  constructor(
    stateDir: string,
    private readonly mountPoint: string,
    private readonly readers: number | undefined,
  ) {
    this.path = join(notesDirectoryOf(stateDir), fileNameFor(mountPoint));
  }

  /** Prunes the notes that are no longer open, sets a damaged file aside, and returns the refusals without data. */
  recall(): Refusal[] {
    const { path, readers } = this;
    if (!existsSync(path)) return [];
    const { open, isDamaged } = readNotes(path);
    try {
      if (isDamaged) renameFile(path, `${path}.damaged`);
      if (open.length === 0) removeFile(path);
      else replaceFile(path, [this.head, ...open].map(lineOf).join(''), this.mode);
      if (open.length > 0 && readers !== undefined) chownSync(path, 0, readers);
    } catch {
      // On a full disk, the file stays as it is.
    }
    return open.flatMap(({ at: _, ...refusal }) => (refusal.keptAs === null ? [refusal] : []));
  }

  add(refusal: Refusal | undefined): Promise<void> {
    const value = refusal ? { ...refusal, at: isoTime(systemClock.wallMs()) } : NAMED;
    const written = this.writing.then(() => this.append(value));
    this.writing = written.catch(() => undefined);
    return written;
  }

  private get head(): z.output<typeof firstLine> {
    return { format: FORMAT, mountPoint: this.mountPoint };
  }

  private get mode(): number {
    return this.readers === undefined ? 0o600 : 0o640;
  }

  private async append(value: unknown): Promise<void> {
    const { path, readers } = this;
    if (await mkdir(dirname(path), { recursive: true, mode: 0o755 }))
      await syncDirectoryInBackground(dirname(dirname(path)));
    const file = await open(path, 'a', this.mode);
    try {
      const { size } = await file.stat();
      if (readers !== undefined) await file.chown(0, readers);
      // A failed append is undone, since a partial line would look like damage.
      await file
        .appendFile((size === 0 ? lineOf(this.head) : '') + lineOf(value))
        .catch(async (error: unknown) => {
          await (size === 0 ? unlink(path) : file.truncate(size));
          throw error;
        });
      await file.datasync();
      if (size === 0) await syncDirectoryInBackground(dirname(path));
    } finally {
      await file.close();
    }
  }
}
