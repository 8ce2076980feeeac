// `stateDir` as one client uses it. docs/reference.md gives its layout.
import { statSync } from 'node:fs';
import { lstat } from 'node:fs/promises';
import { makeDirectories } from '../../platform/durable';
import { Failure } from '../../platform/failure';
import { causeOf, fromBytes, hasCode, isFull } from '../../platform/libc';
import type { Log } from '../../platform/log';
import type { Owner } from '../../protocol/structs';
import type {
  Conflict,
  FilePart,
  Journal,
  KeptConflict,
  Note,
  Origin,
  RecalledNote,
  Registration,
  State,
} from './journal';
import { bestEffort } from './best-effort';
import { Journals, idsAmong } from './journals';
import { RefusalNotes } from './refusal-notes';
import { Registrations } from './registrations';
import { RescuedFiles } from './rescued-files';
import { type ShownFiles, readShown, writeShown } from './shown-file';

/** Root may mount for several accounts, and each must reach its own files. */
export const makeStateDirectory = (path: string): void =>
  makeDirectories(path, process.geteuid?.() === 0 ? 0o755 : 0o700);

export class StateDirectory implements State {
  readonly journals: Journals;
  /** The files that this client has rescued. */
  readonly ownRescues = new Set<string>();
  private readonly rescued: RescuedFiles;
  private readonly registrations: Registrations;
  private notes: RefusalNotes | undefined;

  /**
   * Rescued files are given to `account`. With `isCovered` the mount will hide `path`, so it is usable only before.
   * `root` is the mount's `path` setting, as bytes.
   */
  constructor(
    readonly path: string,
    private readonly account: Owner,
    private readonly log: Log,
    readonly isCovered = false,
    private readonly root = '',
  ) {
    this.journals = new Journals(path);
    this.rescued = new RescuedFiles(path, account);
    this.registrations = new Registrations(path);
  }

  /** Clears up after earlier clients. What fails here is tried again at the next mount. */
  async tidy(): Promise<void> {
    this.forEach('draft', (id) => this.journals.removeDraft(id));
    await this.rescued.removeDrafts().catch(() => undefined);
    await this.rescued.handOverEarlier().catch((error: unknown) => {
      this.log.warn(`cannot give the rescued files in ${this.path} to their owner (${causeOf(error)})`);
    });
  }

  isInUseFor(mountPoint: string): boolean {
    const { journals } = this;
    return this.forEach(
      'journal',
      (id) => journals.read(id, ({ header }) => header.mountPoint === mountPoint) && journals.isLocked(id),
    ).includes(true);
  }

  /** The oldest first. */
  claimJournals(isWanted: (journal: Journal) => boolean): Journal[] {
    const { journals } = this;
    const found = this.forEach('journal', (id) => {
      const writtenAt = statSync(journals.pathOf(id, '0'), { throwIfNoEntry: false })?.mtimeMs ?? 0;
      const journal = journals.read(id, isWanted) ? journals.claim(id) : undefined;
      return journal ? [{ journal, writtenAt }] : [];
    }).flat();
    return found.sort((a, b) => a.writtenAt - b.writtenAt).map(({ journal }) => journal);
  }

  startJournal(id: string, header: Origin): Journal | undefined {
    try {
      makeStateDirectory(this.path);
      return this.journals.start(id, header);
    } catch (error) {
      if (isFull(error)) return undefined;
      throw new Failure(
        `cannot keep the write-back journal in ${this.path} (${causeOf(error)}): set stateDir to a directory of your own on a local disk`,
      );
    }
  }

  async rescue(path: string, parts: Iterable<FilePart>): Promise<string> {
    const keptAs = await this.rescued.keep(path, parts);
    this.ownRescues.add(fromBytes(keptAs));
    return keptAs;
  }

  async keepConflict(conflict: Conflict): Promise<KeptConflict> {
    this.checkUsable();
    return this.rescued.keepTree(conflict);
  }

  isKept(keptAs: string): Promise<boolean> {
    return lstat(Buffer.from(keptAs, 'latin1')).then(
      () => true,
      (error: unknown) => !hasCode(error, 'ENOENT', 'ENOTDIR'),
    );
  }

  recallRefusals(mountPoint: string): RecalledNote[] {
    if (this.isCovered) return [];
    this.notes = new RefusalNotes(
      this.path,
      mountPoint,
      this.rescued.isForAnother ? this.account.gid : undefined,
      this.root,
    );
    try {
      return this.notes.recall();
    } catch (error) {
      this.log.warn(`cannot read the notes of earlier refusals in ${this.path} (${causeOf(error)})`);
      return [];
    }
  }

  async noteRefusal(note?: Note): Promise<void> {
    await (note ? this.notes?.add(note, true) : this.notes?.markNamed())?.catch((error: unknown) => {
      if (note) this.log.warn(`cannot note that in ${this.path} (${causeOf(error)}): make room there`);
    });
  }

  async noteConflict(note: Note): Promise<void> {
    await this.checkUsable().add(note);
    if (note.keptAs !== null) this.ownRescues.add(fromBytes(note.keptAs));
  }

  async noteResolved(id: string): Promise<void> {
    await this.notes?.markResolved(id);
  }

  register(client: string, files: string): Registration | undefined {
    if (this.isCovered) return undefined;
    try {
      makeStateDirectory(this.path);
    } catch {
      return undefined;
    }
    return this.registrations.add(client, files);
  }

  recallShown({ mountPoint, root }: Origin): ShownFiles | undefined {
    return this.isCovered ? undefined : bestEffort(() => readShown(this.path, mountPoint, root));
  }

  keepShown({ mountPoint, root }: Origin, shown: ShownFiles): void {
    try {
      writeShown(this.path, mountPoint, root, shown);
    } catch (error) {
      this.log.warn(
        `cannot write to ${this.path} (${causeOf(error)}), so the next mount shows new inode numbers for files that were written back: make room there`,
      );
    }
  }

  findDeadClients(files: string): Registration[] {
    if (this.isCovered) return [];
    return this.registrations.findDead(files, () => idsAmong(this.journals.names(), 'journal'));
  }

  private checkUsable(): RefusalNotes {
    if (this.notes) return this.notes;
    throw new Failure(`stateDir ${this.path} is inside the mount: choose a directory on a local disk`);
  }

  /** Runs `use` on each that this process does not hold. One that fails is skipped, and leftovers.ts reports it. */
  private forEach<T>(kind: 'journal' | 'draft', use: (id: string) => T): T[] {
    const attempt = <R>(work: () => R[]): R[] => {
      try {
        return work();
      } catch (error) {
        this.log.debug(`passing over a journal in ${this.path}: ${causeOf(error)}`);
        return [];
      }
    };
    const ids = attempt(() => {
      const names = this.journals.names();
      if (names.length > 0) this.journals.checkPrivate();
      return idsAmong(names, kind).filter((id) => !this.journals.held.has(id));
    });
    return ids.flatMap((id) => attempt(() => [use(id)]));
  }
}
