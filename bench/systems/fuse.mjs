// Mounts and unmounts a FUSE file system, given the command that mounts it.
import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { mountAt } from '../../test/support/mount-table.mjs';
import { run, startDaemon, undoLater } from '../programs.mjs';

/** `mountCommand(relayPort, mountPoint)` gives a command and its arguments. Without `mountPoint`, each mount gets a new one. */
export function fuseClient({ home }, mountCommand, { foreground = ['-f'], env, mountPoint } = {}) {
  function prepareMount(relayPort) {
    const path = mountPoint ?? mkdtempSync(join(home, 'mount-'));
    const [command, args] = mountCommand(relayPort, path);
    const unmount = undoLater(async () => mountAt(path) && (await run('fusermount3', ['-uz', path])));
    return { path, command, args, unmount };
  }

  return {
    /** A new client process with empty caches, kept in the foreground so that its pid is known. */
    async mount(relayPort) {
      const { path, command, args, unmount } = prepareMount(relayPort);
      const client = startDaemon(command, [...args, ...foreground], env);
      await client.waitUntil(() => mountAt(path));
      await run('stat', [path]);
      return { path, pid: client.pid, log: client.log, unmount: () => unmount().then(client.stop) };
    },

    /** Milliseconds from typing the mount command, in its usual background form, to a first answer. */
    async timeMount(relayPort) {
      const { path, command, args, unmount } = prepareMount(relayPort);
      const start = performance.now();
      await run(command, args, env);
      await run('stat', [path]);
      const ms = performance.now() - start;
      if (!mountAt(path)) throw new Error(`${command} returned without a mount`);
      await unmount();
      return ms;
    },
  };
}
