// One measurement: a fresh mount through a relay, a timed script, and a check of what it did.
import { setTimeout as sleep } from 'node:timers/promises';
import { peakMemoryBytes } from '../test/support/process-usage.mjs';
import { startRelayProcess } from '../test/support/relay-process.mjs';
import { timeScript, undoLater } from './programs.mjs';
import { slowDown, slowServerObstacle } from './slow-server.mjs';
import { cpuMs } from './cpu-time.mjs';

/** Longer than the one second for which FUSE file systems commonly let the kernel cache. */
const PAUSE_BEFORE_REPEAT_MS = 2000;
const RECONNECT_LIMIT_MS = 120_000;

/** Says why, if not. */
export function canMeasure(link) {
  const obstacle = link.hasSlowServer && slowServerObstacle();
  if (obstacle) console.log(`\nSkipped "${link.title}": ${obstacle}.`);
  return !obstacle;
}

/** Puts a relay with the properties of `link` in front of a running system, if that has a server. */
export async function connect(system, link) {
  if (!system.serverPid) return { system, close: async () => {} };
  let relay, closeRelay;
  async function open(port) {
    relay = await startRelayProcess({ targetPort: system.port, port, ...link.relay });
    closeRelay = undoLater(relay.close);
  }
  await open();
  const { port } = relay;
  const liftLimit = link.hasSlowServer ? slowDown(system.serverPid) : undefined;
  return {
    system,
    port,
    counts: () => relay.counts(),
    /** The link is down during `work`. Its counts then start again from zero. */
    async whileDown(work) {
      await closeRelay();
      return work().finally(() => open(port));
    },
    /** The time of day of the first connection since the link came up. Call it before that. */
    async firstConnection() {
      for (const deadline = Date.now() + RECONNECT_LIMIT_MS; Date.now() < deadline; await sleep(2))
        if ((await relay.counts()).connections > 0) return Date.now();
      throw new Error(`${system.title} did not reconnect`);
    },
    close: () => closeRelay().then(liftLimit),
  };
}

/** Adds to what `work` returns how much of the link and of each side's processor it used. */
export async function metered({ system, counts }, mount, work) {
  if (!counts) return work();
  const read = async () => ({
    clientCpuMs: cpuMs(mount.pid),
    serverCpuMs: cpuMs(system.serverPid),
    ...(await counts()),
  });
  const before = await read();
  const result = await work();
  const after = await read();
  const used = Object.fromEntries(Object.keys(after).map((key) => [key, after[key] - before[key]]));
  return { ...result, ...used, bytes: used.bytesUp + used.bytesDown };
}

async function sample(route, mount, plan) {
  const { output, ...used } = await metered(route, mount, () => timeScript(plan.script, mount.path));
  await plan.verify(output);
  return { ...used, peakMemory: peakMemoryBytes(mount.pid) };
}

/** Returns the cold sample and, if asked, one of the same script again on the same mount. */
export async function measure(route, plan, { repeat = false } = {}) {
  await plan.reset?.();
  const mount = await route.system.mount(route.port);
  const cold = await sample(route, mount, plan);
  const again = repeat
    ? await sleep(PAUSE_BEFORE_REPEAT_MS).then(() => sample(route, mount, plan))
    : undefined;
  await mount.unmount();
  return { cold, again };
}

/** The order for run number `run`. Each goes first in turn, so that drift affects all alike. */
export const takingTurns = (list, run) => list.map((_, index) => list[(index + run) % list.length]);

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** The median of each field. */
export const medians = (samples) =>
  Object.fromEntries(Object.keys(samples[0]).map((key) => [key, median(samples.map((one) => one[key]))]));

/** Takes, for each run, the samples by system. A system that lacks one in any run is left out. */
export const mediansBySystem = (runs) =>
  Object.fromEntries(
    Object.keys(runs[0])
      .filter((name) => runs.every((run) => name in run))
      .map((name) => [name, medians(runs.map((run) => run[name]))]),
  );
