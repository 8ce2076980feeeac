// A disk thread. Every call that names a file is made on one, since any of them can wait for minutes on a disk
// that spins up or hangs. export/disk-threads.ts hands out the jobs.
//
// The trade-off: each job opens the root and its path anew. That costs system calls, but nothing can be
// swapped between check and use, and an idle disk can be unmounted.
import { parentPort, workerData } from 'node:worker_threads';
import { systemClock } from '../../platform/clock';
import { volumeOf } from '../cluster/shared-volume';
import { AttributeReader } from '../disk/attributes';
import { BindMounts } from '../disk/bind-mounts';
import { DiskNumbers } from '../disk/disk-numbers';
import { Root } from '../disk/root';
import { type ReadResult, Scope } from '../disk/scope';
import type { DiskSettings } from '../disk/settings';
import { act, reportOf } from './job';
import type { FromDisk, JobOrder, JobReport, Progress, ToDisk } from './messages';

interface Acted {
  scope: Scope;
  readResult: ReadResult<unknown>;
  tookMs: number;
}

const { settings, progress } = workerData as { settings: DiskSettings; progress: Progress };
const { disksFd } = settings;
const warnings: string[] = [];
const warn = (message: string): void => void warnings.push(message);
const numbers = disksFd === undefined ? undefined : new DiskNumbers(disksFd, warn);
const root = new Root(settings.rootPath, settings.rootIdentity);
const surroundings = {
  ...settings,
  root,
  volume: volumeOf(settings),
  attributes: new AttributeReader(settings.rootIdentity.device, numbers, new BindMounts(root)),
  clock: systemClock,
  warn,
};

/** The job that was overtaken or ran without the turn. It has acted, and must still read its result. */
let passed: Acted | undefined;

const send = (message: FromDisk): void => parentPort?.postMessage(message);

function endJob(scope: Scope, report: JobReport): void {
  if (warnings.length > 0) report.warnings = warnings.splice(0);
  send({ type: 'report', report });
  scope.end();
}

/** False if the turn has been revoked. */
const advanceTo = (step: number): boolean =>
  Atomics.compareExchange(progress, 0, BigInt(step - 1), BigInt(step)) === BigInt(step - 1);

function actOn({ task, input, sessionFiles }: JobOrder): Acted {
  const startedAt = systemClock.now();
  const scope = new Scope(surroundings, sessionFiles);
  const readResult = act(scope, task, input);
  return { scope, readResult, tookMs: systemClock.now() - startedAt };
}

function runJob(job: JobOrder, number: number): void {
  const acted = actOn(job);
  const report = reportOf(acted.scope, acted.readResult, acted.tookMs);
  if (advanceTo(2 * number)) endJob(acted.scope, report);
  else passed = acted;
}

/** Reports even if the job is overtaken again, or a disk that is always slow would never give an answer. */
function lookAgain(number: number): void {
  if (!passed) throw new Error('no job is waiting to look again');
  const { scope, readResult, tookMs } = passed;
  passed = undefined;
  scope.startOver();
  const report = reportOf(scope, readResult, tookMs);
  advanceTo(2 * number);
  endJob(scope, report);
}

parentPort?.on('message', (message: ToDisk) => {
  if (message.type === 'aside') passed = actOn(message);
  if (message.type === 'aside' || message.type === 'ping') send({ type: 'free' });
  else if (!advanceTo(2 * message.number - 1)) return;
  else if (message.type === 'job') runJob(message, message.number);
  else lookAgain(message.number);
});
send({ type: 'free' });
