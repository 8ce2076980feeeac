// The layout of `stateDir`. A journal is `journals/ID.0` and `ID.1`, and its client holds a lock on the first.
import { randomBytes } from 'node:crypto';
import {
  closeSync,
  existsSync,
  fstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  renameSync,
  rmSync,
  statSync,
} from 'node:fs';
import { join } from 'node:path';
import { Failure } from '../../platform/failure';
import { hasCode } from '../../platform/libc';
import { setWholeFileLock } from '../../platform/locks';
import type { Log } from '../../platform/log';
import { JOURNAL_ID_BYTES } from '../../protocol/steps';
import type { Owner } from '../../protocol/structs';
import { type FilePart, type Header, Journal, type JournalFiles, type State } from './journal';
import { RescuedFiles } from './rescued-files';
import { Segment, UnknownVersion } from './segment';

const FIRST_FILE = /^([0-9a-f]{32})\.0$/;

function headerOf(segment: Segment): Header | undefined {
  const [first] = segment.records();
  return first?.[0].type === 'header' ? first[0] : undefined;
}

function tryLock(fd: number): boolean {
  try {
    setWholeFileLock(fd, 'write');
    return true;
  } catch (error) {
    if (!hasCode(error, 'EAGAIN')) throw error;
    return false;
  }
}

export class StateDirectory implements State {
  private readonly journals: string;
  private readonly claimed = new Set<string>();
  private readonly rescued: RescuedFiles;

  /** Rescued files are given to `account`. */
  constructor(
    readonly path: string,
    account: Owner,
    private readonly log: Log,
  ) {
    this.journals = join(path, 'journals');
    this.rescued = new RescuedFiles(path, account);
  }

  isInUseFor(mountPoint: string): boolean {
    return this.ids().some((id) => {
      if (this.claimed.has(id)) return false;
      const found = this.open(id);
      const isInUse = found?.header.mountPoint === mountPoint && !tryLock(found.lockFd);
      found?.files.close();
      return isInUse;
    });
  }

  claimJournals(isWanted: (header: Header) => boolean): Journal[] {
    return this.ids().flatMap((id) => {
      const first = this.open(id);
      // It is read again under the lock, since its client may have been writing until then.
      const found = first && isWanted(first.header) && tryLock(first.lockFd) && this.open(id);
      if (!found) {
        first?.files.close();
        return [];
      }
      this.claimed.add(id);
      const files = this.filesOf(id, found.files.older, found.files.newer, first.files);
      return [new Journal(Buffer.from(id, 'hex').toString('latin1'), found.header, files)];
    });
  }

  startJournal(given: Omit<Header, 'round'>): Journal {
    const bytes = randomBytes(JOURNAL_ID_BYTES);
    const id = bytes.toString('hex');
    const header = { ...given, round: 1 };
    try {
      this.rescued.makeStateDirectory();
      mkdirSync(this.journals, { recursive: true, mode: 0o700 });
      this.checkPrivate();
      const create = (suffix: string): Segment =>
        new Segment(openSync(this.pathOf(id, suffix), 'wx+', 0o600));
      // It gets its name once it is locked, so that no other client claims it.
      const [older, newer] = [create('1'), create('new')];
      tryLock(newer.fd);
      older.start({ ...header, round: 0 });
      newer.start(header);
      renameSync(this.pathOf(id, 'new'), this.pathOf(id, '0'));
      return new Journal(bytes.toString('latin1'), header, this.filesOf(id, older, newer));
    } catch (error) {
      const cause = (error as NodeJS.ErrnoException).code ?? (error as Error).message;
      throw new Failure(
        `cannot keep the write-back journal in ${this.path} (${cause}): set stateDir to a directory of your own on a local disk`,
      );
    }
  }

  rescue(path: string, parts: Iterable<FilePart>): Promise<string> {
    return this.rescued.keep(path, parts);
  }

  /** Whoever can write a journal can change the server's files. */
  private checkPrivate(): void {
    const { uid, mode } = statSync(this.journals);
    if (uid !== process.geteuid?.() || mode & 0o077)
      throw new Error('other users have access to its journals');
  }

  private ids(): string[] {
    try {
      this.checkPrivate();
      return readdirSync(this.journals).flatMap((name) => FIRST_FILE.exec(name)?.[1] ?? []);
    } catch {
      return [];
    }
  }

  private pathOf(id: string, suffix: string): string {
    return join(this.journals, `${id}.${suffix}`);
  }

  private open(id: string): { header: Header; files: JournalFiles; lockFd: number } | undefined {
    const segments: Segment[] = [];
    try {
      for (const suffix of '01') segments.push(new Segment(openSync(this.pathOf(id, suffix), 'r+')));
      if (segments.some(({ fd }) => fstatSync(fd).uid !== process.geteuid?.()))
        throw new Error("it is another user's");
      const [first, second] = segments as [Segment, Segment];
      const [a, b] = [headerOf(first), headerOf(second)];
      // A file without a header was being emptied.
      const [header, older, newer] =
        (a?.round ?? -1) > (b?.round ?? -1) ? [a, second, first] : [b, first, second];
      if (header) return { header, files: this.filesOf(id, older, newer), lockFd: first.fd };
      if (first.isDamaged || second.isDamaged) throw new Error('it is damaged');
    } catch (error) {
      const cause = error instanceof UnknownVersion ? 'a later release wrote it' : (error as Error).message;
      if (existsSync(this.pathOf(id, '0')))
        this.log.error(
          `cannot read ${this.pathOf(id, '0')} (${cause}), so any changes in it stay undelivered`,
        );
    }
    for (const { fd } of segments) closeSync(fd);
    return undefined;
  }

  private filesOf(id: string, older: Segment, newer: Segment, lockHolder?: JournalFiles): JournalFiles {
    const close = (): void => {
      for (const { fd } of [older, newer]) closeSync(fd);
      lockHolder?.close();
      if (lockHolder) this.claimed.delete(id);
    };
    return {
      older,
      newer,
      close,
      remove: () => {
        for (const suffix of '01') rmSync(this.pathOf(id, suffix), { force: true });
        close();
      },
      setAside: () => {
        for (const suffix of '01') renameSync(this.pathOf(id, suffix), this.pathOf(id, `${suffix}.damaged`));
        close();
        return this.pathOf(id, '0.damaged');
      },
    };
  }
}
