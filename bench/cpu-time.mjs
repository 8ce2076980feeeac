// How much a process and its descendants have used the processor.
import { family, readThreads, statFields } from './processes.mjs';

const TICK_MS = 10;

const sum = (values) => values.reduce((total, value) => total + Number(value), 0);

function cpuMsOfProcess(pid) {
  const fields = statFields(pid);
  const [own, ofEndedChildren] = [14, 16].map((user) => TICK_MS * sum(fields.slice(user, user + 2)));
  const ofLiveThreads = sum(readThreads(pid, 'schedstat').map((text) => text.split(' ')[0])) / 1e6;
  // The first is rounded down to ticks, and the second is exact but forgets a thread that has ended.
  return Math.max(own, ofLiveThreads) + ofEndedChildren;
}

export const cpuMs = (pid) => sum(family(pid).map(cpuMsOfProcess));
