// The directory `journals`. A journal is `ID.0` and `ID.1`, and its client holds a lock on the first.
// While a journal is being made or removed, the first is named `ID.new`, so that either takes effect in one rename.
import {
  closeSync,
  constants,
  existsSync,
  fdatasyncSync,
  fstatSync,
  openSync,
  readdirSync,
  renameSync,
  rmSync,
  statSync,
} from 'node:fs';
import { join } from 'node:path';
import { makeDirectories, renameFile, syncDirectory } from '../../platform/durable';
import { unlessMissing } from '../../platform/files';
import { hasCode, isFull } from '../../platform/libc';
import { hexOf } from './file-names';
import { type Header, Journal, type JournalFiles } from './journal';
import { tryLock } from './lock';
import { reopenJournal } from './reopening';
import { Segment } from './segment';

const { O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, O_RDWR } = constants;
const FILE_NAME = /^([0-9a-f]{32})\.(0|1|new|[01]\.damaged)$/;

/** The ids, in hex, that the directory's `names` hold. */
export function idsAmong(names: string[], kind: 'journal' | 'damaged' | 'draft'): string[] {
  const suffixes = { journal: ['0', '1'], damaged: ['0.damaged', '1.damaged'], draft: ['new'] }[kind];
  const ids = names.flatMap((name) => {
    const [, id = '', suffix = ''] = FILE_NAME.exec(name) ?? [];
    return suffixes.includes(suffix) ? [id] : [];
  });
  const drafts = kind === 'journal' ? idsAmong(names, 'draft') : [];
  return [...new Set(ids)].filter((id) => !drafts.includes(id));
}

function openSegment(path: string, flags: number): Segment {
  const fd = openSync(path, flags | O_NOFOLLOW | O_NONBLOCK, 0o600);
  const stats = fstatSync(fd);
  const mayUse = flags === O_RDONLY || stats.uid === process.geteuid?.();
  if (stats.isFile() && mayUse) return new Segment(fd);
  closeSync(fd);
  throw new Error(stats.isFile() ? "it is another user's" : 'it is not a plain file');
}

export class Journals {
  readonly path: string;
  /** The ids of the journals that this process holds. */
  readonly held = new Set<string>();

  constructor(stateDir: string) {
    this.path = join(stateDir, 'journals');
  }

  pathOf(id: string, suffix: string): string {
    return join(this.path, `${id}.${suffix}`);
  }

  names(): string[] {
    try {
      return readdirSync(this.path);
    } catch (error) {
      if (hasCode(error, 'ENOENT', 'ENOTDIR')) return [];
      throw error;
    }
  }

  /** Whoever can write a journal can change the server's files. */
  checkPrivate(mayBeAnothers = false): void {
    const { uid, mode } = statSync(this.path);
    if ((uid !== process.geteuid?.() && !mayBeAnothers) || mode & 0o077)
      throw new Error('other users have access to its journals');
  }

  /** Opens a journal read-only and without its lock, for the duration of `look`. */
  read<T>(id: string, look: (journal: Journal) => T, ending = ''): T {
    const journal = this.reopen(
      id,
      (path) =>
        unlessMissing(() => openSegment(path + ending, O_RDONLY)) ?? new Segment(openSync('/dev/null', 'r')),
    );
    try {
      return look(journal);
    } finally {
      journal.files.close();
    }
  }

  isLocked(id: string): boolean {
    const path = this.pathOf(id, '0');
    if (!existsSync(path)) return false;
    const { fd } = openSegment(path, O_RDONLY);
    try {
      return !tryLock(fd);
    } finally {
      closeSync(fd);
    }
  }

  /** Locks and opens a journal. Undefined if a running client holds it, or has just removed it. */
  claim(id: string): Journal | undefined {
    const isThere = (suffix: string): boolean => existsSync(this.pathOf(id, suffix));
    if (!isThere('0') && (isThere('new') || !isThere('1'))) return undefined;
    const lock = openSegment(this.pathOf(id, '0'), O_RDWR | O_CREAT).fd;
    let journal: Journal | undefined;
    try {
      if (!tryLock(lock) || !isThere('0')) return undefined;
      journal = this.reopen(id, (path) => openSegment(path, O_RDWR | O_CREAT), [lock]);
      return journal;
    } finally {
      if (!journal) closeSync(lock);
    }
  }

  /** Creates a journal. A failure leaves no file behind. */
  start(rawId: string, given: Omit<Header, 'round'>): Journal {
    const id = hexOf(rawId);
    const [header, counters] = [
      { ...given, round: 1 },
      { last: 0, settled: 0 },
    ];
    makeDirectories(this.path, 0o700);
    this.checkPrivate();
    const segments: Segment[] = [];
    const create = (suffix: string, round: number): Segment => {
      const segment = new Segment(openSync(this.pathOf(id, suffix), 'wx+', 0o600));
      segments.push(segment);
      if (suffix === 'new' && !tryLock(segment.fd)) throw new Error('another client has locked the new file');
      segment.start({ ...header, round }, counters);
      fdatasyncSync(segment.fd);
      return segment;
    };
    try {
      const [newer, older] = [create('new', 1), create('1', 0)];
      renameFile(this.pathOf(id, 'new'), this.pathOf(id, '0'));
      return new Journal(rawId, header, this.filesOf(id, older, newer, []), counters);
    } catch (error) {
      this.unlink(id);
      for (const { fd } of segments) closeSync(fd);
      throw error;
    }
  }

  /** Removes the files of a client that died while it was making or removing its journal. */
  removeDraft(id: string): void {
    const { fd } = openSegment(this.pathOf(id, 'new'), O_RDONLY);
    try {
      if (tryLock(fd) && existsSync(this.pathOf(id, 'new'))) this.unlink(id);
    } finally {
      closeSync(fd);
    }
  }

  private unlink(id: string): void {
    for (const suffix of ['1', '0', 'new']) rmSync(this.pathOf(id, suffix), { force: true });
  }

  private reopen(id: string, open: (path: string) => Segment, locks?: number[]): Journal {
    const segments: Segment[] = [];
    try {
      for (const suffix of '01') segments.push(open(this.pathOf(id, suffix)));
      const rawId = Buffer.from(id, 'hex').toString('latin1');
      return reopenJournal(rawId, segments as [Segment, Segment], (older, newer) =>
        this.filesOf(id, older, newer, locks),
      );
    } catch (error) {
      for (const { fd } of segments) closeSync(fd);
      throw error;
    }
  }

  /** `locks` is set if this process has the journal, and lists any further descriptors that hold its lock. */
  private filesOf(id: string, older: Segment, newer: Segment, locks?: number[]): JournalFiles {
    if (locks) this.held.add(id);
    const close = (): void => {
      for (const fd of [older.fd, newer.fd, ...(locks ?? [])]) closeSync(fd);
      if (locks) this.held.delete(id);
    };
    // Syncs the removal: the server drops its ledger next, so a journal revived by a power cut would be applied twice.
    const end = (): void => {
      unlessMissing(() => syncDirectory(this.path));
      close();
    };
    return {
      older,
      newer,
      close,
      remove: () => {
        const first = this.pathOf(id, '0');
        if (existsSync(first)) this.rename(first, this.pathOf(id, 'new'));
        this.unlink(id);
        end();
      },
      setAside: () => {
        for (const suffix of '10') {
          const [path, kept] = [this.pathOf(id, suffix), this.pathOf(id, `${suffix}.damaged`)];
          // An interrupted attempt has moved this file already, and `claim` has since made an empty one in its place.
          if (existsSync(kept)) rmSync(path);
          else renameSync(path, kept);
        }
        end();
        return this.pathOf(id, '0.damaged');
      },
    };
  }

  /** A full disk may refuse a new name. The journal is then removed file by file. */
  private rename(from: string, to: string): void {
    try {
      renameSync(from, to);
    } catch (error) {
      if (!isFull(error)) throw error;
    }
  }
}
