// Opening files, and finding holes. What nearly always waits for the disk is in session/transfers.ts.
import { readSync } from 'node:fs';
import { readIfCached, seek } from '../../platform/files';
import { LIMITS } from '../../protocol/limits';
import type { Reply } from '../../protocol/operations';
import { OpenFlag, type Target } from '../../protocol/structs';
import { openReply } from '../open-reply';
import { JobAborted } from './job-aborted';
import { openRegular } from './open-file';
import type { Handlers, Kept, Scope } from './scope';

/** Fetching ahead, which no program has asked for, leaves access times alone. */
const QUIETLY = OpenFlag.read | OpenFlag.noAccessTime;

const firstBytes = Buffer.allocUnsafeSlow(LIMITS.readBytes);

/** For work on many files, where a failure leaves only its own file out. */
export function unlessFailing<T>(attempt: () => T): T | undefined {
  try {
    return attempt();
  } catch (error) {
    if (error instanceof JobAborted) throw error;
    return undefined;
  }
}

export function openToFetch(scope: Scope, target: Target): Kept & { size: number } {
  const found = scope.resolve(target);
  const { ino, generation, stat } = scope.identify(found);
  return { fd: scope.own(openRegular(found, QUIETLY, stat).fd), ino, generation, size: stat.size };
}

export const contents: Handlers<'open' | 'fetch' | 'seek'> = {
  open(scope, { target, handle, flags, readLength, unless }) {
    const found = scope.resolve(target);
    const { ino, generation, stat } = scope.identify(found);
    const opened = openRegular(found, handle === 0 ? flags | OpenFlag.noAccessTime : flags, stat);
    const file = { fd: scope.own(opened.fd), ino, generation, appendOnly: opened.appendOnly };
    return () => {
      const data = firstBytes.subarray(0, Math.min(readLength, stat.size));
      const isCached = data.length === 0 || readIfCached(file.fd, data, 0) === data.length;
      const attr = scope.describe(file.fd, 0, file);
      const isWhole = isCached && data.length === Math.min(readLength, attr.size);
      if (handle !== 0 || !isWhole) scope.keep(file);
      return isWhole ? openReply(attr, data, unless) : undefined;
    };
  },

  /**
   * Unless the job `mayWaitForData`, it gives no reply but the files whose data is not in memory. A client asks for a
   * file that is left out alone, and then hears its error.
   */
  fetch(scope, { files }) {
    const opened = files.map(({ target }) => unlessFailing(() => openToFetch(scope, target)));
    return () => {
      const uncached: Kept[] = [];
      let used = 0;
      const wholeOf = (file: Kept & { size: number }, unless = ''): Reply<'open'> | undefined => {
        if (used + file.size > firstBytes.length) return undefined;
        const data = firstBytes.subarray(used, (used += file.size));
        const length = scope.sessionFiles.mayWaitForData
          ? readSync(file.fd, data, 0, data.length, 0)
          : readIfCached(file.fd, data, 0);
        if (length !== file.size && !scope.sessionFiles.mayWaitForData) uncached.push(file);
        const attr = length === file.size ? scope.describe(file.fd, 0, file) : undefined;
        return attr?.size === length ? openReply(attr, data, unless) : undefined;
      };
      const found = opened.map((file, at) => file && unlessFailing(() => wholeOf(file, files[at]?.unless)));
      for (const file of uncached) scope.keep(file);
      return uncached.length > 0 ? undefined : { files: found };
    };
  },

  seek:
    (scope, { handle, offset, find }) =>
    () => ({ offset: seek(scope.handle(handle).fd, offset, find) }),
};
