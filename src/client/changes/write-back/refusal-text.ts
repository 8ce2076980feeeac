// What the user is told of a refused change or a conflict.
import { quoteForShell } from '../../../config/shell-quote';
import { fromBytes } from '../../../platform/libc';
import type { ErrorCode } from '../../../protocol/errors';
import type { Conflict } from '../../journal/journal';
import type { Cause, History } from './history';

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
  ENODEV: 'it shows another directory now',
  EACCES: 'permission is denied',
  EPERM: 'permission is denied',
  ENOSYS: 'it no longer supports write-back',
};

export const reasonOfRefusal = (code: ErrorCode): string => `${REASONS[code] ?? 'it failed'} (${code})`;

function reasonOf({ code, haltedBy }: Cause): string {
  const error = code ?? haltedBy;
  return error ? reasonOfRefusal(error) : 'an earlier change that it needs was refused';
}

/** Says why, without naming the file. */
export function refusalReason(cause: Cause): string {
  if (cause.isAfterDamage) return 'the journal is damaged';
  return `the server did not ${ACTIONS[cause.kind] ?? 'change'} it: ${reasonOf(cause)}`;
}

export function describeRefusal({ path, isWhole }: History, cause: Cause, keptAs: string | null): string {
  const action = ACTIONS[cause.kind] ?? 'change';
  const copy = keptAs && fromBytes(keptAs);
  if (cause.isAfterDamage) {
    const saved = copy && `. What the journal had of it is kept in ${copy}`;
    return `the server was not asked to ${action} ${fromBytes(path)}: the journal is damaged${saved ?? ''}`;
  }
  const kept = copy && `. ${isWhole ? 'Your version is' : 'The parts that you wrote are'} kept in ${copy}`;
  return `the server did not ${action} ${fromBytes(path)}: ${reasonOf(cause)}${kept ?? ''}`;
}

/** The command that brings the branches of a kept repository into the one in the working directory. */
export const fetchCommand = (copy: string): string =>
  `git fetch ${quoteForShell(copy)} '+refs/heads/*:refs/remotes/mine/*'`;

export function describeConflict({ path, reason, kind }: Conflict, keptAs: string | null): string {
  const start = `conflict at ${fromBytes(path) || '.'}: ${reason}. The server's version stays`;
  if (keptAs === null) return `${start}, though you removed it. See netfs conflicts`;
  const copy = fromBytes(keptAs);
  const next =
    kind === 'repository'
      ? `Get your commits with ${fetchCommand(copy)} in that repository`
      : 'See netfs conflicts';
  return `${start}, and yours is kept in ${copy}. ${next}`;
}
