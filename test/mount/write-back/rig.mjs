import assert from 'node:assert/strict';
import { readFileSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import {
  eventually,
  mountClient,
  run,
  shell,
  statusOf,
  tempDir,
  toolCommand,
  within,
} from '../../support/index.mjs';
import { relayedMount } from '../../support/relayed-mount.mjs';

/** Far less than `timeout`, and ample for calls that need no server. */
const AT_ONCE_MS = 8000;
const ENVIRONMENT = {
  GIT_CONFIG_GLOBAL: '/dev/null',
  GIT_AUTHOR_NAME: 'Test',
  GIT_AUTHOR_EMAIL: 'test@example.org',
  GIT_COMMITTER_NAME: 'Test',
  GIT_COMMITTER_EMAIL: 'test@example.org',
  MAKEFLAGS: '',
};

/** A mount with write-back of what `script` makes, all of which the mount has seen and read. */
export async function writingBack(t, script = '', given = {}) {
  const { root = tempDir(t), stateDir = join(tempDir(t), 'state'), flags = [], ...options } = given;
  const allFlags = ['--write-back', `--state-dir=${stateDir}`, ...flags];
  // A directory that somebody has only just changed counts as busy.
  await shell(`${script}\nfind -type d -writable -exec touch -d '1 hour ago' {} +`, {
    cwd: root,
    env: ENVIRONMENT,
  });
  const rig = await relayedMount(t, { root, flags: allFlags, link: { roundTripMs: 10 }, ...options });
  const { relay, mount } = rig;
  const onMount = (commands) => shell(commands, { cwd: mount.path, env: ENVIRONMENT });
  await onMount('find -type f -readable -exec cat {} + > /dev/null');
  return Object.assign(rig, {
    stateDir,
    onMount,
    onServer: (commands) => shell(commands, { cwd: root, env: ENVIRONMENT }),
    /** The link stays stalled afterwards. */
    withoutServer(commands) {
      relay.stall();
      return within(AT_ONCE_MS, 'changes without the server', onMount(commands));
    },
    /** The client is killed with these changes unsent. */
    async killAfter(commands) {
      relay.stall();
      await onMount(commands);
      await rig.mount.process.kill();
      await run('fusermount3', ['-uz', rig.mount.path], { check: false });
      relay.cut();
      relay.resume();
    },
    /** Resumes the link. Gives the `{ status, stderr }` of netfs sync. */
    sync() {
      relay.resume();
      return run(toolCommand, ['sync', mount.path], { check: false });
    },
    async mountAgain(server = relay, moreFlags = allFlags) {
      rig.mount = await mountClient(t, server, { path: mount.path, flags: moreFlags });
      await eventually(() => assert.match(rig.mount.process.output, /mounted /));
    },
    /** By path: the error, and the text that was rescued. */
    async refused() {
      const { refusals } = (await statusOf(rig.mount)).writeBack;
      return Object.fromEntries(
        refusals.map(({ path, error, keptAs }) => [path, [error, keptAs && readFileSync(keptAs, 'latin1')]]),
      );
    },
  });
}

export const journalsOf = ({ stateDir }) =>
  readdirSync(join(stateDir, 'journals')).map((name) => join(stateDir, 'journals', name));
export const largestJournalOf = (rig) =>
  journalsOf(rig).sort((a, b) => statSync(b).size - statSync(a).size)[0];

export const LIST = "find -mindepth 1 -printf '%p %y %m %l\\n' | sort; find -type f -exec cksum {} + | sort";
