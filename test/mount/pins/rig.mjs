// A server with a directory `p`, a relay, and a mount that can be pinned, killed and made again.
import assert from 'node:assert/strict';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import {
  defer,
  forceUnmountBeneath,
  mountClient,
  pollUntil,
  run,
  shell,
  startServer,
  tempDir,
  toolCommand,
} from '../../support/index.mjs';
import { relayTo } from '../../support/relayed-mount.mjs';

const GIT = {
  GIT_AUTHOR_NAME: 'a',
  GIT_AUTHOR_EMAIL: 'a@b',
  GIT_COMMITTER_NAME: 'a',
  GIT_COMMITTER_EMAIL: 'a@b',
};
const TREE = `(find . -mindepth 1 -type f -printf '%p %m %s %n\\n' -o -printf '%p %y %m %l\\n'; find . -type f -exec md5sum {} +) | LC_ALL=C sort`;

/** `prepare` is a script that fills `p` on the server. With `pins`, those directories are pinned. */
export async function pinnedMount(
  scope,
  { prepare = '', flags = [], link, pins = ['p'], stateDir, cacheDir, server: serverOptions } = {},
) {
  const server = await startServer(scope, { readWrite: true, ...serverOptions });
  mkdirSync(join(server.root, 'p'));
  const inside = (top) => (script, options) =>
    shell(`cd "$TOP"; ${script}`, { env: { ...GIT, TOP: top }, timeoutMs: 60_000, ...options });
  const relay = await relayTo(scope, server, link);
  const path = tempDir(scope);
  const rig = {
    server,
    relay,
    path,
    stateDir: stateDir ?? join(tempDir(scope), 'state'),
    cacheDir: cacheDir ?? join(tempDir(scope), 'cache'),
    /** These run a script in `p`, on the mount and on the server, and give its output. */
    here: inside(join(path, 'p')),
    there: inside(join(server.root, 'p')),
    netfs: (args, options) =>
      run(toolCommand, args, { check: false, timeoutMs: 60_000, cwd: '/', ...options }),
    async mountAgain(more = []) {
      const all = [`--cache-dir=${rig.cacheDir}`, `--state-dir=${rig.stateDir}`, ...flags, ...more];
      rig.mount = await mountClient(scope, relay, { path, flags: all });
    },
    async kill() {
      process.kill(rig.mount.pid, 'SIGKILL');
      await rig.mount.process.waitForExit();
      forceUnmountBeneath(path);
    },
    async status() {
      const { mounts } = JSON.parse((await rig.netfs(['status', '--json'])).stdout);
      return mounts.find(({ pid }) => pid === rig.mount.pid);
    },
    untilCurrent: () =>
      pollUntil(
        'the pins to be current',
        async () => (await rig.status()).pinning.pins.every((pin) => pin.current && pin.complete),
        { timeoutMs: 30_000 },
      ),
    /** Resolves once the pins answer in the server's place. */
    async leave() {
      relay.refuse();
      relay.cut();
      await pollUntil('the pins to take over', async () => (await rig.status()).pinning.isLocal, {
        timeoutMs: 10_000,
      });
    },
    /** Gives the result of `netfs sync`. */
    comeBack() {
      relay.resume();
      return rig.netfs(['sync', path]);
    },
    async conflicts() {
      return JSON.parse((await rig.netfs(['conflicts', '--json', path])).stdout).conflicts;
    },
    treeHere: () => rig.here(TREE),
    treeThere: () => rig.there(TREE),
    /** Both the mount and, without the server, the pin must show what the server has. */
    async assertConverged() {
      const expected = await rig.treeThere();
      assert.doesNotMatch(expected, /\.netfs-/);
      assert.equal(await rig.treeHere(), expected);
      await rig.untilCurrent();
      await rig.kill();
      relay.refuse();
      relay.cut();
      await rig.mountAgain();
      assert.equal(await rig.treeHere(), expected);
      relay.resume();
    },
  };
  await rig.there(prepare || 'true');
  await rig.mountAgain();
  defer(scope, () => relay.resume());
  for (const pin of pins) {
    const pinned = await rig.netfs(['pin', join(path, pin)]);
    assert.equal(pinned.status, 0, pinned.stderr + rig.mount.process.output);
  }
  return rig;
}
