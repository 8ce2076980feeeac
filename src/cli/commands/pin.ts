// `netfs pin` and `netfs unpin`. The mount's client does the work, and tells of it in its status.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { PIN_XATTR, type PinStatus, UNPIN_XATTR } from '../../client/types';
import { absolutePath } from '../../config/locations';
import { Failure } from '../../platform/failure';
import { causeOf, hasCode, toBytes } from '../../platform/libc';
import { isWithin } from '../../platform/mount-table';
import { realPathSoFar } from '../../platform/paths';
import { getXattrInBackground } from '../../platform/xattrs';
import { EXIT, print, printError } from '../run';
import { netfsMounts } from '../status/mounts';
import { ProgressLine } from './progress-line';
import { type MountReport, collectReports } from '../status/reports';
import { pinText } from '../status/text';

const POLL_MS = 100;

const answer = z.object({ id: z.number().nullable(), problem: z.string().nullable() });

interface Located {
  path: string;
  mountPoint: string;
}

const pathOf = (mountPoint: string, pin: PinStatus): string => join(mountPoint, pin.path);

/** The path need not exist, since a pin's directory may have gone. */
function locate(given: string): Located {
  const path = realPathSoFar(absolutePath(given));
  const [mountPoint] = netfsMounts()
    .map((mount) => mount.mountPoint)
    .filter((each) => isWithin(path, each))
    .sort((a, b) => b.length - a.length);
  if (mountPoint === undefined)
    throw new Failure(`${given} is not on a NetFS mount. See netfs status`, 'usage');
  return { path, mountPoint };
}

/** Undefined while its client is only slow to answer. */
async function reportOn(mountPoint: string): Promise<MountReport | undefined> {
  const { mounts, silentPids } = await collectReports();
  const report = mounts.findLast((mount) => mount.mountPoint === mountPoint);
  if (!report && silentPids.length === 0)
    throw new Failure(`the client of ${mountPoint} has ended: mount it again`);
  return report;
}

/** Returns the pin's id. */
async function ask({ path, mountPoint }: Located, xattr: string): Promise<number> {
  const reply = await getXattrInBackground(toBytes(path), xattr).catch((error: unknown) => {
    if (hasCode(error, 'EPERM', 'EACCES')) throw new Failure(`run this as the owner of ${mountPoint}`);
    if (hasCode(error, 'ENOENT', 'ENOTDIR')) throw new Failure('there is no such directory', 'usage');
    if (hasCode(error, 'ENOTSUP', 'EOPNOTSUPP'))
      throw new Failure(`an older release runs ${mountPoint}: mount it again`);
    if (hasCode(error, 'ENOTCONN', 'ECONNABORTED'))
      throw new Failure(`the client of ${mountPoint} has died: mount it again`);
    throw new Failure(`the server cannot be reached (${causeOf(error)}): try again when it is back`);
  });
  const { id, problem } = answer.parse(JSON.parse(reply.toString()));
  if (id === null) throw new Failure(problem ?? '');
  return id;
}

/** The data goes on coming if this is interrupted, and after an absence of the server. */
async function pinOne(place: Located): Promise<void> {
  const { path, mountPoint } = place;
  const progress = new ProgressLine('netfs pin');
  const asked = ask(place, PIN_XATTR);
  try {
    for (let id: number | void = undefined; ;) {
      if (id === undefined) id = await Promise.race([asked, sleep(POLL_MS)]);
      else await sleep(POLL_MS);
      const report = await reportOn(mountPoint);
      const pin = report?.pinning?.pins.find((each) =>
        id === undefined ? pathOf(mountPoint, each) === path : each.id === id,
      );
      if (report && pin) progress.show(`${path}: ${pinText(pin)}`, report.linkProblem);
      if (!report || id === undefined) continue;
      if (!pin) throw new Failure('it was unpinned meanwhile');
      if (pin.complete && (pin.current || report.linkProblem !== null || report.pinning?.problem)) {
        progress.clear();
        const top = pathOf(mountPoint, pin);
        return print(`${top === path ? path : `${path} is part of ${top}`}: ${pinText(pin)}`);
      }
      if (report.pinning?.problem) throw new Failure(`it is not complete: ${report.pinning.problem}`);
    }
  } finally {
    progress.clear();
  }
}

async function unpinOne({ path, mountPoint }: Located): Promise<void> {
  const report = await reportOn(mountPoint);
  if (!report) throw new Failure(`the client of ${mountPoint} does not answer. See netfs status`);
  const pin = report.pinning?.pins.find((each) => isWithin(path, pathOf(mountPoint, each)));
  if (!pin) throw new Failure('it is not pinned. See netfs pin', 'usage');
  const top = pathOf(mountPoint, pin);
  if (top !== path)
    throw new Failure(
      `it is only part of the pin ${top}: unpin that, and pin what you want to keep`,
      'usage',
    );
  await ask({ path: mountPoint, mountPoint }, `${UNPIN_XATTR}${pin.id}`);
}

/** A directory that fails does not stop the others. */
async function forEach(
  verb: 'pin' | 'unpin',
  given: string[],
  work: (place: Located) => Promise<void>,
): Promise<number> {
  let status: number = EXIT.success;
  for (const place of given.map(locate))
    await work(place).catch((error: unknown) => {
      if (!(error instanceof Failure)) throw error;
      printError(`netfs ${verb}`, `cannot ${verb} ${place.path}: ${error.message}`);
      status = Math.max(status, EXIT[error.kind]);
    });
  return status;
}

async function listPins(asJson: boolean): Promise<number> {
  const { mounts, silentPids } = await collectReports();
  const pins = mounts.flatMap(({ mountPoint, pinning }) =>
    (pinning?.pins ?? []).map((pin) => ({
      ...pin,
      path: pathOf(mountPoint, pin),
      mountPoint,
      problem: pin.problem ?? pinning?.problem ?? null,
    })),
  );
  if (asJson) print(...JSON.stringify({ pins }, null, 2).split('\n'));
  else if (pins.length === 0) print('Nothing is pinned on a running mount.');
  else print(...pins.map((pin) => `${pin.path}: ${pinText(pin)}${pin.problem ? `; ${pin.problem}` : ''}`));
  for (const pid of silentPids)
    printError('netfs pin', `process ${pid} does not answer, so pins may be missing here`);
  return EXIT.success;
}

export function pinDirectories(given: string[], asJson: boolean): Promise<number> {
  if (asJson && given.length > 0)
    throw new Failure('--json is for the list: give it without a directory', 'usage');
  return given.length === 0 ? listPins(asJson) : forEach('pin', given, pinOne);
}

export const unpinDirectories = (given: string[]): Promise<number> => forEach('unpin', given, unpinOne);
