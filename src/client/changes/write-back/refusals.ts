// Changes that were accepted and that the server did not take. Their data is rescued, and each is reported.
import { type Clock, sleep } from '../../../platform/clock';
import { causeOf, fromBytes } from '../../../platform/libc';
import type { Log } from '../../../platform/log';
import { type ErrorCode, FsError } from '../../../protocol/errors';
import type { Refusal, State } from '../../journal/journal';
import type { Backlog } from './backlog';
import type { Cause, History } from './history';

/** How many refusals are kept for listing. The log has them all. */
const LISTED = 100;
const RETRY_MS = 30_000;

const ACTIONS: Partial<Record<Cause['kind'], string>> = {
  create: 'create',
  mkdir: 'create',
  symlink: 'create',
  link: 'make a link to',
  rename: 'rename a file to',
  unlink: 'remove',
  rmdir: 'remove',
  write: 'write',
};

const REASONS: Partial<Record<ErrorCode, string>> = {
  ESTALE: 'somebody else has changed, moved or removed it',
  EEXIST: 'somebody else has taken that name',
  ENOTEMPTY: 'somebody else has put files into it',
  ENOSPC: 'its disk is full',
  EDQUOT: 'its quota is used up',
  EROFS: 'it is read-only now',
  EACCES: 'permission is denied',
  EPERM: 'permission is denied',
  ENOSYS: 'it no longer supports write-back',
};

const codeOf = ({ code, haltedBy }: Cause): string => code ?? haltedBy ?? 'ECANCELED';

const reasonOf = (code: ErrorCode): string => `${REASONS[code] ?? 'it failed'} (${code})`;

function describe(
  { path, isWhole }: History,
  { kind, code, haltedBy, isAfterDamage }: Cause,
  keptAs: string | null,
): string {
  const action = ACTIONS[kind] ?? 'change';
  if (isAfterDamage) {
    const saved = keptAs && `. What the journal had of it is kept in ${keptAs}`;
    return `the server was not asked to ${action} ${fromBytes(path)}: the journal is damaged${saved ?? ''}`;
  }
  const error = code ?? haltedBy;
  const reason = error ? reasonOf(error) : 'an earlier change that it needs was refused';
  const kept =
    keptAs && `. ${isWhole ? 'Your version is' : 'The parts that you wrote are'} kept in ${keptAs}`;
  return `the server did not ${action} ${fromBytes(path)}: ${reason}${kept ?? ''}`;
}

/** The error that reports a refusal. Most codes become EIO, since they would mislead or make the kernel retry. */
export function errorOf({ code, haltedBy }: Cause): FsError {
  const error = code ?? haltedBy;
  return new FsError(error === 'ENOSPC' || error === 'EDQUOT' || error === 'EROFS' ? error : 'EIO');
}

export class Refusals {
  count = 0;
  /** How many rescues have yet to finish their first try, and how many have failed and are being retried. */
  underWay = 0;
  failing = 0;
  readonly latest: Refusal[] = [];
  private countAtLastSync = 0;
  private recalled = 0;
  private forNextFsync: FsError | undefined;
  private rescues = Promise.resolve();

  constructor(
    private readonly state: State,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {}

  get unreported(): number {
    return this.count - this.countAtLastSync;
  }

  /** As `unreported`, without the refusals recalled from earlier clients. */
  get unreportedOwn(): number {
    return this.count - Math.max(this.countAtLastSync, this.recalled);
  }

  /** Loads the refusals of earlier clients that `netfs sync` has not reported, and that left no rescued file. */
  recall(mountPoint: string): void {
    for (const refusal of this.state.recallRefusals(mountPoint)) this.list(refusal);
    this.recalled = this.count;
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

  /** Reports the file of the last change before a gap in a damaged journal, since it may be incomplete. */
  addDoubt(path: string): void {
    const message = `${fromBytes(path)} may be incomplete on the server: the journal is damaged just after a change to it`;
    this.rescues = this.rescues.then(() => this.report(path, 'ECANCELED', null, message));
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
    this.countAtLastSync = this.count;
    this.forNextFsync = undefined;
    return { count, refusals: count > 0 ? this.latest.slice(-count) : [] };
  }

  private async rescue(backlog: Backlog, history: History, cause: Cause, isRetry = false): Promise<void> {
    try {
      const keptAs =
        history.hasData && !history.isDiscarded
          ? await this.state.rescue(history.path, history.parts())
          : null;
      await this.report(history.path, codeOf(cause), keptAs, describe(history, cause, keptAs));
      backlog.onRescued(history);
      if (isRetry) this.failing--;
    } catch (error) {
      const problem = causeOf(error);
      const cure = `Its data stays in the journal until ${this.state.path} can take it (${problem}): make room there`;
      if (!isRetry) this.failing++;
      if (!isRetry)
        await this.report(history.path, codeOf(cause), null, `${describe(history, cause, null)}. ${cure}`);
      void sleep(this.clock, RETRY_MS).then(() => this.rescue(backlog, history, cause, true));
    }
  }

  private async report(path: string, error: string, keptAs: string | null, message: string): Promise<void> {
    const refusal = { path: fromBytes(path), error, keptAs, message };
    this.log.error(message);
    await this.state.noteRefusal(refusal);
    this.list(refusal);
  }

  private list(refusal: Refusal): void {
    this.count++;
    this.latest.push(refusal);
    if (this.latest.length > LISTED) this.latest.shift();
  }
}
