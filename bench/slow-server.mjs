// Holds a server's processes to a part of one core with the cgroup `cpu` controller, to stand in for a small machine.
import { mkdtempSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { mountTable } from '../test/support/mount-table.mjs';
import { family, readProc } from './processes.mjs';
import { undoLater } from './programs.mjs';

/** With the usual 100 ms, the server would run at full speed and then stall for 75 ms. */
const PERIOD_US = 10_000;
const QUOTA_US = PERIOD_US / 4;

const VERSIONS = [
  {
    hasCpu: ({ type, options }) => type === 'cgroup' && options.includes('cpu'),
    groupOfProcess: /^\d+:(?:\w+,)*cpu(?:,\w+)*:(.*)$/m,
    limits: { 'cpu.cfs_period_us': PERIOD_US, 'cpu.cfs_quota_us': QUOTA_US },
  },
  {
    hasCpu: ({ type, path }) =>
      type === 'cgroup2' && /\bcpu\b/.test(readFileSync(join(path, 'cgroup.subtree_control'), 'utf8')),
    groupOfProcess: /^0::(.*)$/m,
    limits: { 'cpu.max': `${QUOTA_US} ${PERIOD_US}` },
  },
];

function findController() {
  for (const version of VERSIONS) {
    const mount = mountTable().find(version.hasCpu);
    if (mount) return { ...version, top: mount.path, isReadOnly: mount.options.includes('ro') };
  }
}

/** Why no server can be slowed down here, or undefined if it can. */
export function slowServerObstacle() {
  if (process.getuid() !== 0) return 'only root can make the cgroup that limits it';
  const controller = findController();
  if (!controller) return 'the cgroup `cpu` controller is not enabled';
  if (controller.isReadOnly) return `${controller.top} is read-only`;
}

function moveTo(group, pids) {
  for (const pid of pids) {
    try {
      writeFileSync(join(group, 'cgroup.procs'), pid);
    } catch (error) {
      if (error.code !== 'ESRCH') throw error;
    }
  }
}

/** A process that is forking or ending can keep a group busy for a moment. */
async function dissolve(group, destination) {
  for (let attemptsLeft = 100; ; attemptsLeft--) {
    moveTo(destination, readFileSync(join(group, 'cgroup.procs'), 'utf8').match(/\d+/g) ?? []);
    try {
      return rmdirSync(group);
    } catch (error) {
      if (error.code !== 'EBUSY' || attemptsLeft === 0) throw error;
    }
    await sleep(20);
  }
}

/** The process and its descendants, later ones too, share the limit. Returns a function that lifts it. */
export function slowDown(pid) {
  const { top, groupOfProcess, limits } = findController();
  const origin = join(top, groupOfProcess.exec(readProc(`${pid}/cgroup`))[1]);
  // At the top, since cgroup v2 gives no controller to the children of any other group that has processes.
  const group = mkdtempSync(join(top, 'netfs-bench-'));
  const lift = undoLater(() => dissolve(group, origin));
  for (const [file, value] of Object.entries(limits)) writeFileSync(join(group, file), `${value}`);
  moveTo(group, family(pid));
  return lift;
}
