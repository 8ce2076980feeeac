// Changes that were accepted and that the server did not take. Their data is rescued, and each is reported.
import { type Clock, sleep } from '../../../platform/clock';
import { fromBytes } from '../../../platform/libc';
import type { Log } from '../../../platform/log';
import { type ErrorCode, FsError } from '../../../protocol/errors';
import type { State } from '../../journal/journal';
import type { Refusal } from '../../types';
import type { Backlog } from './backlog';
import type { Cause, History } from './history';

/** The log has them all. */
const LISTED = 100;
const RETRY_MS = 30_000;

const ACTIONS: Record<Cause['kind'], string> = {
  create: 'create',
  mkdir: 'create',
  symlink: 'create',
  link: 'make a link to',
  rename: 'rename a file to',
  unlink: 'remove',
  rmdir: 'remove',
  write: 'write',
  append: 'write',
  setattr: 'change',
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

const reasonOf = (code: ErrorCode): string => `${REASONS[code] ?? 'it failed'} (${code})`;

function describe(
  { path, isWhole }: History,
  { kind, code, haltedBy }: Cause,
  keptAs: string | null,
): string {
  const error = code ?? haltedBy;
  const reason = error ? reasonOf(error) : 'an earlier change that it needs was refused';
  const kept =
    keptAs && `. ${isWhole ? 'Your version is' : 'The parts that you wrote are'} kept in ${keptAs}`;
  return `the server did not ${ACTIONS[kind]} ${fromBytes(path)}: ${reason}${kept ?? ''}`;
}

/** What a call that reports it fails with. Other errors would mislead, or make the kernel try again. */
export function errorOf({ code, haltedBy }: Cause): FsError {
  const error = code ?? haltedBy;
  return new FsError(error === 'ENOSPC' || error === 'EDQUOT' || error === 'EROFS' ? error : 'EIO');
}

export class Refusals {
  count = 0;
  /** Rescues that have not been tried yet, and those that have failed and are tried again and again. */
  underWay = 0;
  failing = 0;
  readonly latest: Refusal[] = [];
  private countAtLastSync = 0;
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

  /** Resolves once all so far have been rescued and listed. */
  get whenRescued(): Promise<void> {
    return this.rescues;
  }

  /** For a history that has a cause, and no more steps to come. */
  add(backlog: Backlog, history: History, cause: Cause): void {
    this.forNextFsync ??= errorOf(cause);
    this.underWay++;
    this.rescues = this.rescues.then(async () => {
      await this.rescue(backlog, history, cause);
      this.underWay--;
    });
  }

  /** As on a local disk, an error is reported by one fsync. */
  takeForFsync(): FsError | undefined {
    const error = this.forNextFsync;
    this.forNextFsync = undefined;
    return error;
  }

  /** Those since the last call, as far as they are listed. */
  takeForSync(): { count: number; refusals: Refusal[] } {
    const count = this.unreported;
    this.countAtLastSync = this.count;
    this.forNextFsync = undefined;
    return { count, refusals: count > 0 ? this.latest.slice(-count) : [] };
  }

  private async rescue(backlog: Backlog, history: History, cause: Cause, isRetry = false): Promise<void> {
    try {
      const keptAs = history.hasData ? await this.state.rescue(history.path, history.parts()) : null;
      this.report(history, cause, keptAs, describe(history, cause, keptAs));
      backlog.onRescued(history);
      if (isRetry) this.failing--;
    } catch (error) {
      const problem = (error as NodeJS.ErrnoException).code ?? (error as Error).message;
      const cure = `Its data stays in the journal until ${this.state.path} can take it (${problem}): make room there`;
      if (!isRetry) this.failing++;
      if (!isRetry) this.report(history, cause, null, `${describe(history, cause, null)}. ${cure}`);
      void sleep(this.clock, RETRY_MS).then(() => this.rescue(backlog, history, cause, true));
    }
  }

  private report({ path }: History, { code, haltedBy }: Cause, keptAs: string | null, message: string): void {
    this.log.error(message);
    this.count++;
    this.latest.push({ path: fromBytes(path), error: code ?? haltedBy ?? 'ECANCELED', keptAs, message });
    if (this.latest.length > LISTED) this.latest.shift();
  }
}
