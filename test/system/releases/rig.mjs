// One export and one mount point whose programs can be swapped for another release's, while all their state stays.
import assert from 'node:assert/strict';
import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { defer, freePort, mountClient, run, startServer, tempDir } from '../../support/index.mjs';
import { relayTo } from '../../support/relayed-mount.mjs';

const HOOK = fileURLToPath(new URL('die-after-append.cjs', import.meta.url));

/** The `env` of that release's server, which then dies just after it has appended `text` to a file. */
export const dyingAfter = (release, text) => ({
  NODE_OPTIONS: `--require=${JSON.stringify(HOOK)}`,
  RELEASE_DIR: release.dir,
  DIE_AFTER: text,
});

/** The files below `dir` that name `format` in their first line. */
export function filesOfFormat(dir, format) {
  return readdirSync(dir, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath ?? entry.path, entry.name))
    .filter((file) => readFileSync(file, 'latin1').split('\n', 1)[0].includes(format));
}

/** A test of a format proves nothing unless the release has left such a file. */
export const assertHolds = (dir, format) =>
  assert.ok(filesOfFormat(dir, format).length > 0, `${dir} holds no ${format}`);

/** `release` makes the key. `flags` are the client's, and `serverFlags` the server's. */
export async function installation(t, release, { flags = [], serverFlags = [] } = {}) {
  const [root, path, serverState, stateDir] = [tempDir(t), tempDir(t), tempDir(t), join(tempDir(t), 'state')];
  const [keyFile, port] = [join(tempDir(t), 'key'), await freePort()];
  await run(release.tool, ['keygen', keyFile]);
  const relay = await relayTo(t, { port }, { roundTripMs: 2 });
  // Mounts end before servers, whichever of them was started last.
  const serverEnds = [];
  const serverScope = { after: (end) => serverEnds.push(end) };
  defer(t, () => Promise.all(serverEnds.map((end) => end())));
  const rig = {
    root,
    path,
    keyFile,
    relay,
    serverState,
    stateDir,
    async serve({ server: command }, env) {
      const options = { root, port, keyFile, command, readWrite: true, flags: serverFlags };
      rig.server = await startServer(serverScope, {
        ...options,
        env: { XDG_STATE_HOME: serverState, ...env },
      });
    },
    async mountWith({ client: command }, moreFlags = []) {
      const allFlags = [`--state-dir=${stateDir}`, ...flags, ...moreFlags];
      rig.mount = await mountClient(t, relay, { path, keyFile, command, flags: allFlags });
    },
  };
  return rig;
}
