// The systems under comparison, and which of them take part in a run.
//
// A system has a `title`, a peer also a `version()`. `start(files, port)` gives its `server`, if it has one, and
// `mount(relayPort)`, which gives the `path` where a program works. If that is a local copy, the mount's
// `deliver(place)` sends what changed there. `chosenAs` lets one name choose several forms of a system.
//
// A mount that works with the link down has `leave()`, which readies it for that. It may have `scan(place)` for after
// the work, `comeBack(place)` for when the link is back, and `confirm()` for when the server has the result.
import { readFileSync } from 'node:fs';
import { freePort } from '../test/support/server.mjs';
import { FLOOR } from './systems/floor.mjs';
import { NETFS_PINNED, netfsSystems } from './systems/netfs.mjs';
import { RCLONE } from './systems/rclone.mjs';
import { RSYNC } from './systems/rsync.mjs';
import { SSHFS } from './systems/sshfs.mjs';
import { SYNCTHING } from './systems/syncthing.mjs';
import { UNISON } from './systems/unison.mjs';

const SYSTEMS = {
  ...FLOOR,
  ...netfsSystems(),
  ...NETFS_PINNED,
  ...SSHFS,
  ...RCLONE,
  ...RSYNC,
  ...SYNCTHING,
  ...UNISON,
};

const choiceOf = (name) => SYSTEMS[name].chosenAs ?? name;

/** What `--systems` takes. */
export const CHOICES = Object.fromEntries(
  Object.keys(SYSTEMS).map((name) => [choiceOf(name), SYSTEMS[name]]),
);

function isListening(port) {
  const address = `0100007F:${port.toString(16).toUpperCase().padStart(4, '0')}`;
  return readFileSync('/proc/net/tcp', 'utf8').includes(`${address} 00000000:0000 0A`);
}

async function startSystem(name, { title, version, start }, fixture) {
  const [port, files] = [await freePort(), await fixture.newExport()];
  const { server, ...client } = await start(files, port);
  await server?.waitUntil(() => isListening(port));
  return { name, title, isPeer: version !== undefined, files, port, serverPid: server?.pid, ...client };
}

/** A chosen peer that this machine lacks is left out, and `absences` says why. */
export async function createRoster(fixture, chosen, otherBuilds) {
  const [present, versions, absences] = [new Set(), [], []];
  for (const choice of chosen) {
    try {
      if (CHOICES[choice].version) versions.push(await CHOICES[choice].version());
      present.add(choice);
    } catch (error) {
      absences.push(`${choice} is left out: ${error.message}.`);
    }
  }
  const started = {};

  /** The running systems of those `names` that take part, and after them the same ones of each other build. */
  async function lineUp(names, { withOtherBuilds = true } = {}) {
    const wanted = names.filter((name) => present.has(choiceOf(name)));
    const entries = wanted.map((name) => [name, SYSTEMS[name]]);
    for (const build of withOtherBuilds ? otherBuilds : []) {
      const theirs = netfsSystems(build);
      for (const name of wanted) if (name in theirs) entries.push([`${name}@${build.dir}`, theirs[name]]);
    }
    for (const [name, system] of entries) started[name] ??= await startSystem(name, system, fixture);
    return entries.map(([name]) => started[name]);
  }

  return { versions, absences, lineUp };
}
