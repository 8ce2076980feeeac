// This folder owns which directory is exported: whatever is at the path now. This file decides, from survey
// to survey, whether that can be served and as whom.
//
// The trade-off: it errs towards serving nothing, since a write under an absent disk is as good as lost.
import { isDeepStrictEqual } from 'node:util';
import { type Account, callerAccount, findAccount } from '../../platform/accounts';
import { isRoot } from '../../platform/credentials';
import { Failure } from '../../platform/failure';
import { fromBytes, toBytes } from '../../platform/libc';
import type { ServerOptions } from '../types';
import type { Directory, Survey } from './survey';
import { Surveyor } from './surveyor';

export interface Place extends Directory {
  /** Bytes, held one to a character. */
  realPath: string;
  account: Account;
}

export interface Absence {
  /** One line with the cause and the cure. */
  reason: string;
  /** A disk may come at any time, whereas a wrong path at the start is a mistake in the settings. */
  awaitsDisk: boolean;
}

/** Undefined if the directory's owner decides. */
function fixedAccount(user: ServerOptions['user']): Account | undefined {
  if (isRoot()) return user === undefined ? undefined : findAccount(user);
  const caller = callerAccount();
  if (user === undefined || findAccount(user).uid === caller.uid) return caller;
  throw new Failure(
    `only root can serve as user '${user}': start the server as root or as that user`,
    'usage',
  );
}

const isSameDirectory = (a: Omit<Place, 'account'>, b: Omit<Place, 'account'>): boolean =>
  a.realPath === b.realPath && a.disk.id === b.disk.id && isDeepStrictEqual(a.rootIdentity, b.rootIdentity);

/** Whether workers that serve one can go on with the other. */
export const isSamePlace = (a: Place, b: Place): boolean =>
  isSameDirectory(a, b) && a.account.uid === b.account.uid;

export function describeMissingDisk(
  mountPoint: string,
  root: string,
  knownFrom: 'fstab' | 'serving it',
): string {
  const otherwise =
    knownFrom === 'fstab' ? 'take it out of /etc/fstab' : 'restart the server to do without it';
  return `the disk at ${fromBytes(mountPoint)} is not mounted, so ${root} is not served: mount it, or ${otherwise}`;
}

export class Location {
  readonly account: Account | undefined;
  /** Whether an event will tell when the last survey is out of date. */
  isWatched = false;
  private readonly surveyor: Surveyor;
  private firstSurvey: Survey | undefined;
  private last: Place | undefined;
  private automount: string | undefined;

  constructor(
    private readonly root: string,
    user: ServerOptions['user'],
    inotifyFd: number | undefined,
  ) {
    this.account = fixedAccount(user);
    this.surveyor = new Surveyor(toBytes(root), inotifyFd);
  }

  async survey(): Promise<Place | Absence> {
    const { awaitsOwner } = this;
    const { survey, isWatched } = await this.surveyor.ask({
      servedDisk: this.last?.disk.mountPoint,
      askFor: this.automount,
      awaitsOwner,
    });
    const found = this.judge(survey);
    // If the watches were set for another directory's needs, the next survey must set them right.
    this.isWatched = isWatched && awaitsOwner === this.awaitsOwner;
    return found;
  }

  /** A directory that has just appeared is often root's only until it is given away. */
  private get awaitsOwner(): boolean {
    const { account, last, firstSurvey } = this;
    if (account || last?.account.uid !== 0) return false;
    const first = firstSurvey && 'directory' in firstSurvey.found ? firstSurvey.found.directory : undefined;
    return !isDeepStrictEqual(first?.rootIdentity, last.rootIdentity);
  }

  private judge(survey: Survey): Place | Absence {
    const { realPath, linkOwners, found } = survey;
    this.firstSurvey ??= survey;
    this.automount = 'missingDisk' in found && found.automount ? found.missingDisk : undefined;
    if ('missingDisk' in found) {
      const knownFrom = found.inFstab ? 'fstab' : 'serving it';
      return { reason: describeMissingDisk(found.missingDisk, this.root, knownFrom), awaitsDisk: true };
    }
    if ('error' in found) {
      return {
        reason: `cannot export ${this.root} (${found.error}): create it, or name another directory`,
        awaitsDisk: false,
      };
    }
    const directory = { ...found.directory, realPath };
    const account = this.account ?? this.accountFor(directory, survey.renamers);
    // Without this check, whoever can write above the export could have any directory served, as its owner.
    if (
      realPath !== this.firstSurvey.realPath &&
      linkOwners.some((uid) => uid !== 0 && uid !== account.uid)
    ) {
      const reason = `another user's symlink now leads ${this.root} to ${fromBytes(realPath)}: restart the server to follow it`;
      return { reason, awaitsDisk: false };
    }
    return (this.last = { ...directory, account });
  }

  /** Unless it is awaited, a chown does not change the account, or a client could lose its rights in mid-copy. */
  private accountFor(directory: Omit<Place, 'account'>, renamers: number[]): Account {
    const { last } = this;
    // Without this check, a user could make the server work as root, by moving a directory of root's into place.
    const mayBePlanted = renamers.some((uid) => uid !== 0 && uid !== directory.uid);
    if (last && last.account.uid !== 0 && last.disk.id === directory.disk.id && mayBePlanted)
      return last.account;
    if (last && isSameDirectory(last, directory) && (directory.uid === 0 || !this.awaitsOwner))
      return last.account;
    return findAccount(directory.uid, directory.gid);
  }
}
