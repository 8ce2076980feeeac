// Timers that keep to a tenth of a millisecond. Node's own round to whole milliseconds, which
// would double a 1 ms delay, and spinning would take a core from the programs being measured.
// So a thread sleeps on a futex until the earliest deadline and then wakes the event loop.
import { Worker, isMainThread, parentPort, workerData } from 'node:worker_threads';

const NEVER = 0n;
const MAX_LEAD_MS = 0.5;

/** Milliseconds on a clock that all threads share. */
export const now = () => Number(process.hrtime.bigint()) / 1e6;

const deadlines = new Map();
const earliest = new BigInt64Array(workerData?.alarmMemory ?? new SharedArrayBuffer(8));
let sleeper;
/** Waking an idle core takes time, so alarms start early by what it has lately taken. */
let leadMs = 0;

/** Starts the thread, which takes long enough to spoil the first deadline otherwise. */
export function prepareAlarms() {
  sleeper ??= new Promise((resolve) => {
    const thread = new Worker(new URL(import.meta.url), {
      workerData: { alarmMemory: earliest.buffer },
      execArgv: [],
    });
    thread.on('message', ring);
    thread.once('message', () => resolve(thread.unref()));
  });
  return sleeper;
}

/** Calls `callback(time)` at `time`, give or take. Setting it again moves the alarm. */
export function setAlarm(callback, time) {
  deadlines.set(callback, time);
  wind();
}

function wind() {
  if (deadlines.size === 0) return;
  const next = BigInt(Math.ceil((Math.min(...deadlines.values()) - leadMs) * 1e6));
  if (Atomics.exchange(earliest, 0, next) !== next) Atomics.notify(earliest, 0);
}

function ring() {
  const time = now();
  for (const [callback, deadline] of [...deadlines]) {
    if (deadline - leadMs > time) continue;
    leadMs += Math.min(time - deadline, MAX_LEAD_MS) / 16;
    leadMs = Math.max(0, Math.min(leadMs, MAX_LEAD_MS));
    deadlines.delete(callback);
    callback(deadline);
  }
  wind();
}

function sleepAndRing() {
  parentPort.postMessage(null);
  for (;;) {
    const deadline = Atomics.load(earliest, 0);
    const wait = deadline === NEVER ? Infinity : Number(deadline) / 1e6 - now();
    if (wait > 0) Atomics.wait(earliest, 0, deadline, wait);
    else if (Atomics.compareExchange(earliest, 0, deadline, NEVER) === deadline) {
      parentPort.postMessage(null);
    }
  }
}

if (!isMainThread && workerData?.alarmMemory) sleepAndRing();
