// A disk thread. This folder makes every call that names a file, since any of them can wait for
// minutes on a disk that spins up or hangs. export/disk-threads.ts hands out the jobs.
import { parentPort, workerData } from 'node:worker_threads';
import { withErrnoName } from '../../platform/libc';
import { errorCodeOf } from '../../protocol/errors';
import type { DiskSettings, FromDisk, Outcome, Progress, ToDisk } from '../disk-messages';
import { AttributeReader } from './attributes';
import { Root, RootGone } from './root';
import { type Look, Scope } from './scope';
import { TASKS } from './tasks';

const { settings, progress } = workerData as { settings: DiskSettings; progress: Progress };
const surroundings = {
  root: new Root(settings.route, settings.landmark),
  attributes: new AttributeReader(settings.landmark.device),
  inotifyFd: settings.inotifyFd,
};
const NO_LOANS = { handles: new Map() };

/** The job that lost its turn while it waited for the disk. */
let passed: { scope: Scope; look: Look<unknown> } | undefined;

const send = (message: FromDisk): void => parentPort?.postMessage(message);

/** False if the turn has been revoked. */
const advanceTo = (step: number): boolean =>
  Atomics.compareExchange(progress, 0, BigInt(step - 1), BigInt(step)) === BigInt(step - 1);

function outcomeOf(scope: Scope, look: Look<unknown>, startedAt: number): Outcome {
  try {
    return { value: look(), findings: scope.findings, tookMs: performance.now() - startedAt };
  } catch (error) {
    const code = error instanceof RootGone ? 'gone' : errorCodeOf(withErrnoName(error));
    const findings = (scope.findings = { watches: scope.findings.watches });
    return { error: code ?? 'EIO', fault: code ? undefined : String(error), findings, tookMs: 0 };
  }
}

function act(scope: Scope, { task, input }: Extract<ToDisk, { type: 'job' }>): Look<unknown> {
  try {
    return (TASKS[task] as (scope: Scope, input: unknown) => Look<unknown>)(scope, input);
  } catch (error) {
    return () => {
      throw error;
    };
  }
}

function runJob(job: Extract<ToDisk, { type: 'job' }>): void {
  const startedAt = performance.now();
  const scope = new Scope(surroundings, job.loans ?? NO_LOANS);
  const look = act(scope, job);
  const outcome = outcomeOf(scope, look, startedAt);
  if (advanceTo(2 * job.number)) {
    send({ type: 'outcome', outcome });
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
  const startedAt = performance.now();
  scope.startOver();
  const outcome = outcomeOf(scope, look, startedAt);
  advanceTo(2 * number);
  send({ type: 'outcome', outcome });
  scope.end();
}

parentPort?.on('message', (message: ToDisk) => {
  if (message.type === 'ping') send({ type: 'free' });
  else if (!advanceTo(2 * message.number - 1)) return;
  else if (message.type === 'job') runJob(message);
  else lookAgain(message.number);
});
send({ type: 'free' });
