// One measurement: a fresh mount through a relay, a timed script, and a check of what it did.
import { setTimeout as sleep } from 'node:timers/promises';
import { peakMemoryBytes } from '../test/support/process-usage.mjs';
import { startRelayProcess } from '../test/support/relay-process.mjs';
import { timeScript, undoLater } from './programs.mjs';
import { cpuMs } from './cpu-time.mjs';

/** Longer than the one second for which FUSE file systems commonly let the kernel cache. */
const PAUSE_BEFORE_REPEAT_MS = 2000;

/** Puts a relay with the properties of `link` in front of a running system. */
export async function connect(system, link) {
  const relay = await startRelayProcess({ targetPort: system.port, ...link.relay });
  return { system, relay, close: undoLater(relay.close) };
}

async function sample({ system, relay }, mount, plan) {
  const read = async () => ({
    clientCpuMs: cpuMs(mount.pid),
    serverCpuMs: cpuMs(system.serverPid),
    ...(await relay.counts()),
  });
  const before = await read();
  const { ms, output } = await timeScript(plan.script, mount.path);
  const after = await read();
  await plan.verify(output);
  const used = Object.fromEntries(Object.keys(after).map((key) => [key, after[key] - before[key]]));
  return { ms, ...used, bytes: used.bytesUp + used.bytesDown, peakMemory: peakMemoryBytes(mount.pid) };
}

/** Returns the cold sample and, if asked, one of the same script again on the same mount. */
export async function measure(route, plan, { repeat = false } = {}) {
  plan.reset?.();
  const mount = await route.system.mount(route.relay.port);
  const cold = await sample(route, mount, plan);
  const again = repeat
    ? await sleep(PAUSE_BEFORE_REPEAT_MS).then(() => sample(route, mount, plan))
    : undefined;
  await mount.unmount();
  return { cold, again };
}

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** The median of each field. */
export const medians = (samples) =>
  Object.fromEntries(Object.keys(samples[0]).map((key) => [key, median(samples.map((one) => one[key]))]));
