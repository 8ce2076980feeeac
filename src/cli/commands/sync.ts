import { basename, dirname, join } from 'node:path';
import { realpath } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { SYNC_XATTR } from '../../client/types';
import { absolutePath } from '../../config/locations';
import { Failure } from '../../platform/failure';
import { hasCode, toBytes } from '../../platform/libc';
import { isWithin } from '../../platform/mount-table';
import { getXattrInBackground } from '../../platform/xattrs';
import { EXIT, printError } from '../run';
import { type Located, findLeftovers, keptBy, leftoversOf } from '../status/leftovers';
import { netfsMounts } from '../status/mounts';
import { ProgressLine } from './progress-line';
import { type MountReport, collectReports } from '../status/reports';
import { backlogText, deliveryText } from '../status/text';

const NAME = 'netfs sync';
const POLL_MS = 250;

const outcome = z.object({ count: z.number(), refusals: z.array(z.object({ message: z.string() })) });
type Outcome = z.output<typeof outcome>;

async function reportOn(mountPoint: string): Promise<MountReport | undefined> {
  return (await collectReports()).mounts.findLast((mount) => mount.mountPoint === mountPoint);
}

const isMounted = (mountPoint: string): boolean =>
  netfsMounts().some((mount) => mount.mountPoint === mountPoint);

export async function mountPointOf(given: string, known: string[], takesAny: boolean): Promise<string> {
  const path = absolutePath(given);
  // Try the last name unresolved first, since a mount that is dead or another user's cannot be resolved.
  const direct = join(await realpath(dirname(path)).catch(() => dirname(path)), basename(path));
  const real = known.includes(direct) ? direct : await realpath(path).catch(() => direct);
  const [mountPoint] = known.filter((each) => isWithin(real, each)).sort((a, b) => b.length - a.length);
  if (mountPoint === undefined && !takesAny)
    throw new Failure(`${given} is not on a NetFS mount. See netfs status`, 'usage');
  return mountPoint ?? real;
}

/** Undefined once its client has ended. One that is only slow to answer is asked again. */
async function reportAgain({ pid }: MountReport): Promise<MountReport | undefined> {
  for (;;) {
    await sleep(POLL_MS);
    const { mounts, silentPids } = await collectReports();
    if (!silentPids.includes(pid)) return mounts.find((mount) => mount.pid === pid);
  }
}

/**
 * For a mount that this user cannot enter, or that is gone while its client still delivers. If the client ends
 * meanwhile, its `stateDir` tells the rest.
 */
async function watchStatus(mountPoint: string): Promise<Outcome> {
  let report = await reportOn(mountPoint);
  if (!report && isMounted(mountPoint))
    throw new Failure(
      `the client of ${mountPoint} does not answer, so it may hold changes. See netfs status`,
    );
  const last = (report?.writeBack?.delivered ?? 0) + (report?.writeBack?.changes ?? 0);
  while (report && ((report.writeBack?.delivered ?? last) < last || deliveryText(report.pinning)))
    report = await reportAgain(report);
  const { unreported: count = 0, refusals = [] } = report?.writeBack ?? {};
  return { count, refusals: count > 0 ? refusals.slice(-count) : [] };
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
      if (!hasCode(error, 'EIO', 'EINTR', 'EHOSTUNREACH')) throw error;
      await sleep(POLL_MS);
    }
  }
}

async function showProgress(mountPoint: string, progress: ProgressLine, ended: AbortSignal): Promise<void> {
  while (!ended.aborted) {
    await sleep(POLL_MS);
    const { writeBack = null, pinning = null, linkProblem } = (await reportOn(mountPoint)) ?? {};
    const ofPins = deliveryText(pinning);
    const ofBacklog = writeBack && (writeBack.changes > 0 || !ofPins) ? backlogText(writeBack) : undefined;
    if (ended.aborted || !(ofPins ?? ofBacklog)) continue;
    const problem =
      linkProblem ?? (ofPins && pinning?.problem) ?? (writeBack?.changes ? writeBack.problem : null);
    progress.show(`${mountPoint}: ${[ofPins, ofBacklog].filter(Boolean).join('; ')}`, problem);
  }
}

/** A client delivers the changes of earlier mounts before it makes its own. */
async function deliver(mountPoint: string, clients: MountReport[]): Promise<Outcome> {
  for (const client of clients.filter((each) => each.mountPoint === mountPoint)) {
    let report: MountReport | undefined = client;
    while (report?.starting) report = await reportAgain(report);
  }
  return isMounted(mountPoint) ? askMount(mountPoint) : watchStatus(mountPoint);
}

async function syncOne(mountPoint: string, clients: MountReport[]): Promise<boolean> {
  const ended = new AbortController();
  const progress = new ProgressLine(NAME);
  void showProgress(mountPoint, progress, ended.signal);
  const { count, refusals } = await deliver(mountPoint, clients).finally(() => {
    ended.abort();
    progress.clear();
  });
  for (const { message } of refusals) printError(NAME, `${mountPoint}: ${message}`);
  if (count > refusals.length)
    printError(NAME, `${mountPoint}: ${count - refusals.length} more were refused: see the client's log`);
  return count === 0;
}

/** A refusal fails only the first sync that reports it, so later ones remind the user of the rescued files. */
function remindOfRescues(report: MountReport | undefined): void {
  const [first, ...others] = report ? keptBy(report) : [];
  const more = others.length > 0 ? `, and ${others.length} more: see netfs status` : '';
  if (first) printError(NAME, `nothing new was refused. Still kept from before: ${first.keptAs}${more}`);
}

const lineOf = ({ kind, mountPoint, message }: Located): string =>
  mountPoint === null || kind === 'undelivered' ? message : `${mountPoint}: ${message}`;

export async function syncMounts(given: string[], stateDir: string | undefined): Promise<number> {
  const mounted = netfsMounts().map(({ mountPoint }) => mountPoint);
  const before = (await collectReports()).mounts;
  const running = [...new Set([...mounted, ...before.map(({ mountPoint }) => mountPoint)])];
  const left = findLeftovers(before, { stateDir });
  const known = [...running, ...left.flatMap(({ mountPoint }) => mountPoint ?? [])];
  // An unreadable leftover may belong to any mount point.
  const takesAny = left.some(({ mountPoint }) => mountPoint === null);
  const chosen = new Set(await Promise.all(given.map((path) => mountPointOf(path, known, takesAny))));
  const good: string[] = [];
  const toWaitFor = running.filter((mountPoint) => chosen.size === 0 || chosen.has(mountPoint));
  for (const mountPoint of toWaitFor) {
    const isGood = await syncOne(mountPoint, before).catch((error: unknown) => {
      if (!(error instanceof Failure)) throw error;
      printError(NAME, error.message);
    });
    if (isGood) good.push(mountPoint);
  }

  const { mounts } = await collectReports();
  const reportOf = (mountPoint: string, among = mounts) =>
    among.findLast((mount) => mount.mountPoint === mountPoint);
  const all = toWaitFor.length > 0 ? findLeftovers(mounts, { stateDir, earlier: before }) : left;
  const lacking =
    chosen.size === 0
      ? all
      : [...chosen].flatMap((each) => leftoversOf(each, reportOf(each), all, reportOf(each, before)));
  for (const leftover of new Set(lacking)) printError(NAME, lineOf(leftover));
  for (const mountPoint of good) remindOfRescues(reportOf(mountPoint));
  return good.length === toWaitFor.length && lacking.length === 0 ? EXIT.success : EXIT.runtime;
}
