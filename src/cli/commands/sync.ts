import { basename, dirname, join } from 'node:path';
import { realpath } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { SYNC_XATTR } from '../../client/types';
import { absolutePath } from '../../config/locations';
import { Failure } from '../../platform/failure';
import { hasCode, toBytes } from '../../platform/libc';
import { isWithin } from '../../platform/mount-table';
import { printable } from '../../platform/printable';
import { getXattrInBackground } from '../../platform/xattrs';
import { EXIT, printError } from '../run';
import { netfsMounts } from '../status/mounts';
import { type MountReport, collectReports } from '../status/reports';
import { backlogText } from '../status/text';

const NAME = 'netfs sync';
const LOOK_EVERY_MS = 250;
const CLEAR_LINE = '\r\x1b[K';

const outcome = z.object({ count: z.number(), refusals: z.array(z.object({ message: z.string() })) });
type Outcome = z.output<typeof outcome>;

async function reportOn(mountPoint: string): Promise<MountReport | undefined> {
  return (await collectReports()).mounts.findLast((mount) => mount.mountPoint === mountPoint);
}

async function mountPointOf(given: string, known: string[]): Promise<string> {
  const path = absolutePath(given);
  // The last step is tried without a look at it first, since a mount that is dead or another user's allows none.
  const direct = join(await realpath(dirname(path)).catch(() => dirname(path)), basename(path));
  const real = known.includes(direct) ? direct : await realpath(path).catch(() => direct);
  const [mountPoint] = known.filter((each) => isWithin(real, each)).sort((a, b) => b.length - a.length);
  if (mountPoint === undefined)
    throw new Failure(`${given} is not on a NetFS mount. See netfs status`, 'usage');
  return mountPoint;
}

/** For a mount that this user cannot enter, or that is gone while its client still delivers. */
async function watchStatus(mountPoint: string): Promise<Outcome> {
  let writeBack = (await reportOn(mountPoint))?.writeBack;
  const last = (writeBack?.delivered ?? 0) + (writeBack?.changes ?? 0);
  while (writeBack && writeBack.delivered < last) {
    await sleep(LOOK_EVERY_MS);
    writeBack = (await reportOn(mountPoint))?.writeBack;
    if (!writeBack)
      throw new Failure(`the client of ${mountPoint} has ended with changes undelivered: mount it again`);
  }
  const count = writeBack?.unreported ?? 0;
  return { count, refusals: count > 0 ? (writeBack?.refusals.slice(-count) ?? []) : [] };
}

async function askMount(mountPoint: string): Promise<Outcome> {
  for (;;) {
    try {
      return outcome.parse(
        JSON.parse((await getXattrInBackground(toBytes(mountPoint), SYNC_XATTR)).toString()),
      );
    } catch (error) {
      // A client of an older release has no backlog.
      if (hasCode(error, 'ENOTSUP', 'EOPNOTSUPP', 'EACCES', 'EPERM')) return watchStatus(mountPoint);
      if (hasCode(error, 'ENOTCONN', 'ECONNABORTED'))
        throw new Failure(
          `the client of ${mountPoint} has died: mount it again, which delivers what it had accepted`,
        );
      // The server has been away for `timeout`, and the changes are still waiting.
      if (!hasCode(error, 'EIO', 'EINTR')) throw error;
      await sleep(LOOK_EVERY_MS);
    }
  }
}

/** On a terminal it keeps one line up to date. Elsewhere it speaks only if the server is away. */
async function showProgress(mountPoint: string, ended: AbortSignal): Promise<void> {
  for (let hasWarned = false; !ended.aborted;) {
    await sleep(LOOK_EVERY_MS);
    const { writeBack, linkProblem } = (await reportOn(mountPoint)) ?? {};
    if (ended.aborted || !writeBack) continue;
    const line = `${mountPoint}: ${backlogText(writeBack)}${linkProblem ? `; ${linkProblem}` : ''}`;
    if (process.stderr.isTTY)
      process.stderr.write(CLEAR_LINE + printable(line).slice(0, (process.stderr.columns || 80) - 1));
    else if (linkProblem && !hasWarned) printError(NAME, `${line}; still waiting`);
    hasWarned ||= Boolean(linkProblem);
  }
}

async function syncOne(mountPoint: string, isMounted: boolean): Promise<boolean> {
  const ended = new AbortController();
  void showProgress(mountPoint, ended.signal);
  const { count, refusals } = await (isMounted ? askMount : watchStatus)(mountPoint).finally(() => {
    ended.abort();
    if (process.stderr.isTTY) process.stderr.write(CLEAR_LINE);
  });
  for (const { message } of refusals) printError(NAME, `${mountPoint}: ${message}`);
  if (count > refusals.length)
    printError(NAME, `${mountPoint}: ${count - refusals.length} more were refused: see the client's log`);
  return count === 0;
}

export async function syncMounts(given: string[]): Promise<number> {
  const mounted = netfsMounts().map(({ mountPoint }) => mountPoint);
  const known = [
    ...new Set([...mounted, ...(await collectReports()).mounts.map(({ mountPoint }) => mountPoint)]),
  ];
  const chosen =
    given.length === 0 ? known : await Promise.all(given.map((path) => mountPointOf(path, known)));
  let status: number = EXIT.success;
  for (const mountPoint of new Set(chosen)) {
    const isGood = await syncOne(mountPoint, mounted.includes(mountPoint)).catch((error: unknown) => {
      if (!(error instanceof Failure)) throw error;
      printError(NAME, error.message);
    });
    if (!isGood) status = EXIT.runtime;
  }
  return status;
}
