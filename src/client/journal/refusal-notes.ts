// The directory `refusals`: a file for each mount point, which lists its conflicts and refused changes, and says which
// of them `netfs sync` has yet to report. It has a JSON value on each line:
//
//     {"format": "netfs-refusals-2", "mountPoint": ...}
//     {"id": ..., "kind": ..., "path": ..., "keptAs": ..., ...}        a `StoredNote`
//     {"named": true}        `netfs sync` has named all above
//     {"resolved": ID}       `netfs resolve` has settled that one
import { createHash } from 'node:crypto';
import {
  chownSync,
  closeSync,
  constants,
  existsSync,
  fstatSync,
  lstatSync,
  openSync,
  readFileSync,
} from 'node:fs';
import { mkdir, open, unlink } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { systemClock } from '../../platform/clock';
import { removeFile, renameFile, replaceFile, syncDirectoryInBackground } from '../../platform/durable';
import { hasCode, toBytes } from '../../platform/libc';
import { isoTime } from '../../platform/time-text';
import type { Owner } from '../../protocol/structs';
import { bestEffort } from './best-effort';
import { fileNameFor } from './file-names';
import type { Note, RecalledNote } from './journal';

const FORMAT = 'netfs-refusals-2';
const FIRST_FORMAT = 'netfs-refusals-1';
const MAX_FILE_BYTES = 256 * 1024 * 1024;
const NAMED = { named: true };
const { O_APPEND, O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, O_WRONLY } = constants;

const firstLine = z.object({ format: z.string(), mountPoint: z.string() });
const named = z.object({ named: z.literal(true) });
const resolved = z.object({ resolved: z.string() });
const common = {
  path: z.string(),
  error: z.string(),
  keptAs: z.string().nullable(),
  message: z.string(),
  at: z.string(),
};
const firstNote = z.strictObject(common);
const storedNote = z.object({
  id: z.string().regex(/^[\da-f]{16}$/),
  kind: z.enum(['plain', 'database', 'repository', 'content', 'parts', 'removal', 'other']),
  ...common,
  reason: z.string(),
  mode: z.number().int().min(0).max(0o777).nullable(),
  root: z.string().nullable(),
});

export interface StoredNote extends Note {
  at: string;
  /** The mount's `path` setting, as bytes. Null if it was not noted. */
  root: string | null;
}

export interface Notes {
  mountPoint: string | null;
  /** The oldest first: those that are not resolved, and whose kept copy, if they have one, still exists. */
  open: (StoredNote & RecalledNote)[];
  isDamaged: boolean;
  /** The file's owner. */
  author: Owner;
}

const lineOf = (value: unknown): string => `${JSON.stringify(value)}\n`;
const parse = (line: string): unknown => bestEffort((): unknown => JSON.parse(line));

function readText(path: string): { text: string; author: Owner } {
  const fd = openSync(path, O_RDONLY | O_NONBLOCK | O_NOFOLLOW);
  try {
    const stats = fstatSync(fd);
    const text = stats.isFile() && stats.size <= MAX_FILE_BYTES ? readFileSync(fd, 'utf8') : '';
    return { text, author: { uid: stats.uid, gid: stats.gid } };
  } finally {
    closeSync(fd);
  }
}

/** The first format has names as text, and only its messages tell a whole file from parts of one. */
function fromFirstFormat(value: unknown): StoredNote | undefined {
  const old = firstNote.safeParse(value).data;
  if (!old) return undefined;
  const { path, keptAs, message, error } = old;
  const isWhole = message.endsWith(`. Your version is kept in ${keptAs}`);
  const said = message.slice(message.indexOf(`${path}: `) + path.length + 2).split('. ')[0];
  return {
    ...old,
    id: createHash('sha256').update(lineOf(old)).digest('hex').slice(0, 16),
    kind: keptAs === null ? 'other' : isWhole ? 'content' : 'parts',
    path: toBytes(path),
    keptAs: keptAs && toBytes(keptAs),
    reason: message.includes(`${path}: `) && said ? said : error,
    mode: null,
    root: null,
  };
}

/** A copy that this account cannot reach may well be there. */
function isKept(keptAs: string): boolean {
  try {
    lstatSync(Buffer.from(keptAs, 'latin1'));
    return true;
  } catch (error) {
    return hasCode(error, 'EACCES', 'EIO');
  }
}

export const notesDirectoryOf = (stateDir: string): string => join(stateDir, 'refusals');

export const notesFileOf = (stateDir: string, mountPoint: string): string =>
  join(notesDirectoryOf(stateDir), fileNameFor(mountPoint));

export function readNotes(path: string): Notes {
  const { text, author } = readText(path);
  const [first = '', ...lines] = text.split('\n');
  const head = firstLine.safeParse(parse(first)).data;
  let isDamaged = head?.format !== FORMAT && head?.format !== FIRST_FORMAT;
  const values = lines.filter((line) => line !== '').map(parse);
  const lastNamed = values.findLastIndex((value) => named.safeParse(value).success);
  const settled = new Set<string>();
  // By kept copy, since a later one can take the path of one that the user has removed.
  const notes = new Map<string, StoredNote & RecalledNote>();
  for (const [index, value] of values.entries()) {
    const current = storedNote.safeParse(value).data;
    const note = current ?? fromFirstFormat(value);
    const isNamed = index < lastNamed;
    const id = note ? undefined : resolved.safeParse(value).data?.resolved;
    if (id !== undefined) settled.add(id);
    else if (!note) isDamaged ||= !named.safeParse(value).success;
    // In the first format, being named closed a note that had no copy.
    else if (current || note.keptAs !== null || !isNamed) {
      notes.delete(note.keptAs ?? note.id);
      notes.set(note.keptAs ?? note.id, { ...note, isNamed });
    }
  }
  const open = [...notes.values()].filter(
    ({ id, keptAs }) => !settled.has(id) && (keptAs === null || isKept(keptAs)),
  );
  return { mountPoint: head?.mountPoint ?? null, open, isDamaged, author };
}

/** The lines that give these notes again. */
function valuesOf(open: Notes['open']): unknown[] {
  return open.flatMap(({ isNamed, ...note }, index) =>
    isNamed && !open[index + 1]?.isNamed ? [note, NAMED] : [note],
  );
}

export class RefusalNotes {
  private readonly path: string;
  private writing = Promise.resolve();
  /** Notes that could not be written, and go before the next line. */
  private readonly owed: StoredNote[] = [];

  /** `readers` is the group of the mount's owner, if that is not this process's account. */
  constructor(
    stateDir: string,
    private readonly mountPoint: string,
    private readonly readers: number | undefined,
    private readonly root = '',
  ) {
    this.path = notesFileOf(stateDir, mountPoint);
  }

  /** Prunes the notes that are no longer open, sets a damaged file aside, and returns the open ones. */
  recall(): RecalledNote[] {
    const { path, readers } = this;
    if (!existsSync(path)) return [];
    const { open, isDamaged } = readNotes(path);
    try {
      if (isDamaged) renameFile(path, `${path}.damaged`);
      if (open.length === 0) removeFile(path);
      else replaceFile(path, [this.head, ...valuesOf(open)].map(lineOf).join(''), this.mode);
      if (open.length > 0 && readers !== undefined) chownSync(path, 0, readers);
    } catch {
      // On a full disk, the file stays as it is.
    }
    return open;
  }

  /** After a failure the note is dropped, or with `triesAgain` written along with the next line. */
  async add(note: Note, triesAgain = false): Promise<void> {
    const stored = { ...note, at: isoTime(systemClock.wallMs()), root: this.root };
    await this.write(stored).catch((error: unknown) => {
      if (triesAgain) this.owed.push(stored);
      throw error;
    });
  }

  markNamed(): Promise<void> {
    return this.write(NAMED);
  }

  markResolved(id: string): Promise<void> {
    return this.write({ resolved: id });
  }

  private get head(): z.output<typeof firstLine> {
    return { format: FORMAT, mountPoint: this.mountPoint };
  }

  private get mode(): number {
    return this.readers === undefined ? 0o600 : 0o640;
  }

  private write(value: unknown): Promise<void> {
    const written = this.writing.then(async () => {
      const { length } = this.owed;
      await this.append([...this.owed, value].map(lineOf).join(''));
      this.owed.splice(0, length);
    });
    this.writing = written.catch(() => undefined);
    return written;
  }

  private async append(lines: string): Promise<void> {
    const { path, readers } = this;
    if (await mkdir(dirname(path), { recursive: true, mode: 0o755 }))
      await syncDirectoryInBackground(dirname(dirname(path)));
    const file = await open(path, O_WRONLY | O_APPEND | O_CREAT | O_NOFOLLOW, this.mode);
    try {
      const { size } = await file.stat();
      try {
        if (readers !== undefined) await file.chown(0, readers);
        await file.appendFile((size === 0 ? lineOf(this.head) : '') + lines);
        await file.datasync();
        if (size === 0) await syncDirectoryInBackground(dirname(path));
      } catch (error) {
        // A failed append is undone, since a partial line would look like damage.
        await (size === 0 ? unlink(path) : file.truncate(size));
        throw error;
      }
    } finally {
      await file.close();
    }
  }
}
