// Changes that were accepted and that the server did not take: refused ones, and conflicts of work without the server.
// Their data is rescued, and each is reported, and stays open until the user resolves it.
import { randomBytes } from 'node:crypto';
import { type Clock, sleep } from '../../../platform/clock';
import { causeOf, fromBytes } from '../../../platform/libc';
import type { Log } from '../../../platform/log';
import { FsError } from '../../../protocol/errors';
import type { Conflict, Note, Refusal, State } from '../../journal/journal';
import type { Backlog } from './backlog';
import type { Cause, History } from './history';
import { describeConflict, describeRefusal, refusalReason } from './refusal-text';

/** How many refusals are kept for listing. The log has them all. */
const LISTED = 100;
const RETRY_MS = 30_000;

interface Open extends Pick<Note, 'path' | 'keptAs'> {
  /** How many times `netfs sync` had asked before it was listed. Undefined if only an earlier client listed it. */
  round: number | undefined;
  isRecalled: boolean;
}

const newId = (): string => randomBytes(8).toString('hex');

const codeOf = ({ code, haltedBy }: Cause): string => code ?? haltedBy ?? 'ECANCELED';

function kindOf(history: History, cause: Cause, keptAs: string | null): Note['kind'] {
  if (cause.isAfterDamage) return keptAs === null ? 'other' : 'parts';
  if (keptAs !== null) return history.isWhole ? 'content' : 'parts';
  return history.isOnlyRemoval ? 'removal' : 'other';
}

function noteOf(history: History, cause: Cause, keptAs: string | null): Note {
  return {
    id: newId(),
    kind: kindOf(history, cause, keptAs),
    path: history.path,
    error: codeOf(cause),
    keptAs,
    reason: refusalReason(cause),
    message: describeRefusal(history, cause, keptAs),
    mode: history.mode ?? null,
  };
}

/** The error that reports a refusal. Most codes become EIO, since they would mislead or make the kernel retry. */
export function errorOf({ code, haltedBy }: Cause): FsError {
  const error = code ?? haltedBy;
  return new FsError(error === 'ENOSPC' || error === 'EDQUOT' || error === 'EROFS' ? error : 'EIO');
}

export class Refusals {
  count = 0;
  /** Those that `netfs sync` has not reported, and the same without those recalled from earlier clients. */
  unreported = 0;
  unreportedOwn = 0;
  /** How many rescues have yet to finish their first try, and how many have failed and are being retried. */
  underWay = 0;
  failing = 0;
  /** Called with each new one, once it is listed. */
  onListed: (refusal: Refusal) => void = () => undefined;
  /** Both by id, the oldest first. */
  private readonly listed = new Map<string, Refusal>();
  private readonly open = new Map<string, Open>();
  private round = 0;
  private forNextFsync: FsError | undefined;
  private rescues = Promise.resolve();

  constructor(
    private readonly state: State,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {}

  get latest(): Refusal[] {
    return [...this.listed.values()];
  }

  /** How many `netfs conflicts` lists, as of the last `refresh`. */
  get unresolved(): number {
    return this.open.size;
  }

  /** Loads the notes of earlier clients, and lists those that `netfs sync` has not reported and that have no copy. */
  recall(mountPoint: string): void {
    for (const note of this.state.recallRefusals(mountPoint)) {
      const { id, path, keptAs, isNamed } = note;
      if (keptAs === null && !isNamed) this.list(note, true);
      else this.open.set(id, { path, keptAs, round: undefined, isRecalled: true });
    }
  }

  /** Resolves once all refusals so far have been rescued and listed. */
  get whenRescued(): Promise<void> {
    return this.rescues;
  }

  /** Rescues and reports a failed history. Call it once all of its changes are settled. */
  add(backlog: Backlog, history: History, cause: Cause): void {
    if (!history.isWorthReporting) return backlog.onRescued(history);
    this.forNextFsync ??= errorOf(cause);
    this.underWay++;
    this.rescues = this.rescues.then(async () => {
      await this.rescue(backlog, history, cause);
      this.underWay--;
    });
  }

  /**
   * Keeps the client's side of a conflict, and reports it. It resolves once both the files and the note are on the
   * disk. Otherwise it rejects, and nothing is left of either. No fsync waits for the files, or fails because of it.
   */
  async addConflict(conflict: Conflict): Promise<void> {
    const { path, reason, kind } = conflict;
    const { keptAs, discard } = await this.state.keepConflict(conflict);
    const message = describeConflict(conflict, keptAs);
    const note: Note = { id: newId(), kind, path, error: 'ESTALE', keptAs, reason, message, mode: null };
    this.underWay++;
    const noted = this.rescues
      .then(() => this.state.noteConflict(note))
      .then(() => {
        this.log.error(message);
        this.list(note);
      })
      .finally(() => this.underWay--);
    this.rescues = noted.catch(() => undefined);
    await noted.catch(async (error: unknown) => {
      await discard();
      throw error;
    });
  }

  /** Reports the file of the last change before a gap in a damaged journal, since it may be incomplete. */
  addDoubt(path: string): void {
    const why = 'the journal is damaged just after a change to it';
    const message = `${fromBytes(path)} may be incomplete on the server: ${why}`;
    const reason = `it may be incomplete: ${why}`;
    const note: Note = {
      id: newId(),
      kind: 'other',
      path,
      error: 'ECANCELED',
      keptAs: null,
      reason,
      message,
      mode: null,
    };
    this.rescues = this.rescues.then(() => this.report(note));
  }

  /** As on a local disk, an error is reported by one fsync. */
  takeForFsync(): FsError | undefined {
    const error = this.forNextFsync;
    this.forNextFsync = undefined;
    return error;
  }

  /** The refusals since the last call: their full count, and the latest `LISTED` of them. */
  takeForSync(): { count: number; refusals: Refusal[] } {
    const count = this.unreported;
    // Mark the stored refusals as reported, unless a rescue in progress may have stored one that is not listed yet.
    if (count > 0 && this.underWay === 0) this.rescues = this.state.noteRefusal();
    this.round++;
    this.unreported = this.unreportedOwn = 0;
    this.forNextFsync = undefined;
    return { count, refusals: count > 0 ? this.latest.slice(-count) : [] };
  }

  /** The path of an open one, from the export's root. */
  pathOf(id: string): string | undefined {
    return this.open.get(id)?.path;
  }

  /** Closes it for good. If that cannot be stored, it rejects and the note stays open. */
  async resolve(id: string): Promise<void> {
    await this.state.noteResolved(id);
    const open = this.open.get(id);
    this.open.delete(id);
    if (open?.round === undefined) return;
    this.listed.delete(id);
    this.count--;
    if (open.round !== this.round) return;
    this.unreported--;
    if (!open.isRecalled) this.unreportedOwn--;
  }

  /** Closes those whose copy the user has removed. Of very many, each call looks at the next few. */
  async refresh(): Promise<void> {
    let present = 0;
    for (const [id, open] of [...this.open]) {
      if (open.keptAs === null) continue;
      const isKept = await this.state.isKept(open.keptAs);
      if (this.open.delete(id) && isKept) this.open.set(id, open);
      if (isKept && ++present === LISTED) return;
    }
  }

  /** `failed` is the id of the note that says that the first try has failed. */
  private async rescue(backlog: Backlog, history: History, cause: Cause, failed?: string): Promise<void> {
    try {
      const keptAs =
        history.hasData && !history.isDiscarded
          ? await this.state.rescue(history.path, history.parts())
          : null;
      await this.report(noteOf(history, cause, keptAs));
      backlog.onRescued(history);
      if (failed === undefined) return;
      this.failing--;
      await this.resolve(failed).catch(() => undefined);
    } catch (error) {
      const cure = `Its data stays in the journal until ${this.state.path} can take it (${causeOf(error)}): make room there`;
      const note = noteOf(history, cause, null);
      if (failed === undefined) {
        this.failing++;
        const [message, reason] = [`${note.message}. ${cure}`, `${note.reason}. ${cure}`];
        await this.report({ ...note, kind: 'other', message, reason });
      }
      void sleep(this.clock, RETRY_MS).then(() => this.rescue(backlog, history, cause, failed ?? note.id));
    }
  }

  private async report(note: Note): Promise<void> {
    this.log.error(note.message);
    await this.state.noteRefusal(note);
    this.list(note);
  }

  private list({ id, path, error, keptAs, message }: Note, isRecalled = false): void {
    const refusal = { path: fromBytes(path), error, keptAs: keptAs && fromBytes(keptAs), message };
    this.count++;
    this.unreported++;
    this.open.set(id, { path, keptAs, round: this.round, isRecalled });
    this.listed.set(id, refusal);
    const [oldest = ''] = this.listed.keys();
    if (this.listed.size > LISTED) this.listed.delete(oldest);
    if (isRecalled) return;
    this.unreportedOwn++;
    this.onListed(refusal);
  }
}
