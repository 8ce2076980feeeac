import assert from 'node:assert/strict';
import { readFileSync, readdirSync } from 'node:fs';
import { findStatusSockets, readStatus } from '../../../dist/platform/status-socket.js';
import { eventually, pollUntil, shell, start, tempDir } from '../../support/index.mjs';
import { relayedMount } from '../../support/relayed-mount.mjs';

const EVENTS = 'create,modify,close_write,attrib,delete,move,move_self,delete_self';

/** Runs inotifywait in `cwd`. `events()` gives lines such as "CREATE ./file", with repeats in a row merged. */
export async function inotifywait(t, cwd, args, options) {
  const flags = ['-m', '-e', EVENTS, '--format=%e %w%f'];
  const watcher = start(t, 'inotifywait', [...flags, ...args], { cwd, ...options });
  await pollUntil('the watches', () => watcher.stderr.includes('established'));
  const lines = () => watcher.stdout.replaceAll(',CLOSE ', ' ').split('\n').slice(0, -1);
  return Object.assign(watcher, {
    events: () => lines().filter((line, at, all) => line !== all[at - 1]),
  });
}

/** Straight from the client, since `netfs status` leaves out how many watches are still starting. */
export const reportOf = (mount) =>
  pollUntil('its status', () => readStatus(findStatusSockets().find(({ pid }) => pid === mount.pid)));

export const watchStatus = async (mount) => (await reportOf(mount)).watchEvents;

/** The inode numbers that a process has inotify watches on, in hexadecimal. */
export function watchesOf(pid) {
  const infos = readdirSync(`/proc/${pid}/fdinfo`).map((fd) => {
    try {
      return readFileSync(`/proc/${pid}/fdinfo/${fd}`, 'utf8');
    } catch {
      return ''; // Closed since the listing.
    }
  });
  return infos.join('').match(/(?<=^inotify wd:\w+ ino:)\w+/gm) ?? [];
}

export async function untilWatched(mount, count = 1) {
  const isFollowed = ({ watched, starting }) => watched >= count && starting === 0;
  // On a busy machine, searches for watches are up to 10 s apart.
  await pollUntil('the watches', async () => isFollowed(await watchStatus(mount)), { timeoutMs: 30_000 });
}

/** A mount of what `script` makes, over a link with a 10 ms round trip. */
export async function watchedMount(t, script = '', options = {}) {
  const root = options.root ?? tempDir(t);
  const env = { OUTSIDE: tempDir(t) };
  const onServer = (commands) => shell(commands, { cwd: root, env, timeoutMs: 120_000 });
  await onServer(script);
  const rig = await relayedMount(t, { link: { roundTripMs: 10 }, ...options, root });
  return Object.assign(rig, {
    onServer,
    onMount: (commands) => shell(commands, { cwd: rig.mount.path }),
    async watch(args) {
      const watcher = await inotifywait(t, rig.mount.path, args);
      await untilWatched(rig.mount, watchesOf(watcher.pid).length);
      return watcher;
    },
    helperPid() {
      const { pid } = rig.mount;
      const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean);
      return Number(
        children.find((child) => readFileSync(`/proc/${child}/cmdline`, 'utf8').includes('watch')),
      );
    },
  });
}

/** IN_DELETE_SELF comes once the file is no longer in use, and so has no fixed place among the others. */
function comparable(watcher) {
  const isLast = (line) => line.startsWith('DELETE_SELF');
  return [watcher.events().filter((line) => !isLast(line)), watcher.events().filter(isLast).sort()];
}

/** After each step, the mount's watcher must have heard just what the same watcher on the server has. */
export async function assertSameEvents(t, rig, args, steps, run = rig.onServer) {
  const [local, remote] = [await inotifywait(t, rig.server.root, args), await rig.watch(args)];
  for (const step of steps) {
    const [before, watches] = [local.events().length, watchesOf(local.pid).length];
    await run(step);
    await pollUntil(`an event for ${step}`, () => local.events().length > before);
    await eventually(() => assert.deepEqual(comparable(remote), comparable(local), step));
    if (!step.includes('mkdir')) continue;
    // Both watchers add the new directory.
    await pollUntil('its watch', () => watchesOf(local.pid).length > watches);
    await untilWatched(rig.mount, watches + 1);
  }
  return { local, remote };
}

export async function assertHears(watcher, expected, options) {
  await eventually(
    () =>
      assert.deepEqual(
        expected.filter((line) => !watcher.events().includes(line)),
        [],
      ),
    options,
  );
}
