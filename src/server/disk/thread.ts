// A disk thread. This folder owns every call that names a file, since any of them can wait for
// minutes on a disk that spins up or hangs. export/disk-threads.ts hands out the jobs.
//
// The trade-off: each job opens the root and its path anew. That costs system calls, but nothing can be
// swapped between check and use, and an idle disk can be unmounted.
import { parentPort, workerData } from 'node:worker_threads';
import { systemClock } from '../../platform/clock';
import type { DiskSettings, FromDisk, Outcome, Progress, ToDisk } from '../disk-messages';
import { AttributeReader } from './attributes';
import { DiskNumbers } from './disk-numbers';
import { act, outcomeOf } from './job';
import { Root } from './root';
import { type Look, Scope } from './scope';

const { settings, progress } = workerData as { settings: DiskSettings; progress: Progress };
const { disksFd } = settings;
const warnings: string[] = [];
const warn = (message: string): void => void warnings.push(message);
const numbers = disksFd === undefined ? undefined : new DiskNumbers(disksFd, warn);
const surroundings = {
  ...settings,
  root: new Root(settings.route, settings.landmark),
  attributes: new AttributeReader(settings.landmark.device, numbers),
  clock: systemClock,
  warn,
};

/** The job that lost its turn while it waited for the disk. */
let passed: { scope: Scope; look: Look<unknown> } | undefined;

const send = (message: FromDisk): void => parentPort?.postMessage(message);

function sendOutcome(outcome: Outcome): void {
  if (warnings.length > 0) outcome.warnings = warnings.splice(0);
  send({ type: 'outcome', outcome });
}

/** False if the turn has been revoked. */
const advanceTo = (step: number): boolean =>
  Atomics.compareExchange(progress, 0, BigInt(step - 1), BigInt(step)) === BigInt(step - 1);

function runJob(job: Extract<ToDisk, { type: 'job' }>): void {
  const startedAt = systemClock.now();
  const scope = new Scope(surroundings, job.sessionFiles);
  const look = act(scope, job.task, job.input);
  const outcome = outcomeOf(scope, look, startedAt);
  if (advanceTo(2 * job.number)) {
    sendOutcome(outcome);
    scope.end();
  } else {
    passed = { scope, look };
  }
}

/** It answers even if it is passed once more, or a disk that is always slow would get no answer out. */
function lookAgain(number: number): void {
  if (!passed) throw new Error('no job is waiting to look again');
  const { scope, look } = passed;
  passed = undefined;
  const startedAt = systemClock.now();
  scope.startOver();
  const outcome = outcomeOf(scope, look, startedAt);
  advanceTo(2 * number);
  sendOutcome(outcome);
  scope.end();
}

parentPort?.on('message', (message: ToDisk) => {
  if (message.type === 'ping') send({ type: 'free' });
  else if (!advanceTo(2 * message.number - 1)) return;
  else if (message.type === 'job') runJob(message);
  else lookAgain(message.number);
});
send({ type: 'free' });
