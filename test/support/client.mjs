import { defer } from './cleanup.mjs';
import { clientCommand, toolCommand } from './commands.mjs';
import { forceUnmountBeneath, mountAt } from './mount-table.mjs';
import { pollUntil } from './poll.mjs';
import { run, start } from './process.mjs';
import { START_MS, startServer } from './server.mjs';
import { tempDir } from './temp-dir.mjs';

/** `make test-write-back` runs other tests once more with this set. */
export const writesBack = process.env.NETFS_TEST_WRITE_BACK === '1';

/** Options for a test of what only holds while each change waits for the server. */
export const withoutWriteBack = { skip: writesBack && 'with write-back the call returns early' };

/** Resolves when the server has what the mount's programs were told is done. */
export async function delivered(mount, options) {
  if (writesBack) await run(toolCommand, ['sync', mount.path], options);
}

/**
 * Mounts `server`, or anything else with a `port` such as a relay, with a foreground client.
 * Gives `{ path, pid, process, unmount() }`. Other options (`uid`, `prefix`, `env`) go to start().
 */
export async function mountClient(scope, server, options = {}) {
  const {
    path = tempDir(scope),
    host = '127.0.0.1',
    port = server.port,
    keyFile,
    flags = [],
    command = clientCommand,
    ...processOptions
  } = options;
  const args = [`--server=${host}`, `--port=${port}`, '-f', path, ...flags];
  if (writesBack && !flags.includes('--consistency=strict')) args.push('--write-back');
  if (keyFile) args.push(`--key-file=${keyFile}`);

  const client = start(scope, command, args, processOptions);
  defer(scope, async () => {
    try {
      await client.stop();
    } finally {
      forceUnmountBeneath(path);
    }
  });
  // The mount shows a moment before this line. Until then the client keeps it busy, and has no status.
  const isReady = () => /mounted .* on /.test(client.output);
  const settled = () => !client.running || (isReady() && mountAt(path, client.pid)?.type === 'fuse.netfs');
  await pollUntil(`a mount at ${path}`, settled, { timeoutMs: START_MS });
  if (!client.running) throw new Error(`the client ended at once:\n${client.output}`);

  return {
    path,
    pid: client.pid,
    process: client,
    /** Unmounts as a user would, and gives the client's `{ status, signal }`. */
    async unmount() {
      // Any program on this machine that looks at every mount keeps it busy for a moment.
      await pollUntil('the unmount', () => run('fusermount3', ['-u', path], processOptions), {
        timeoutMs: 2000,
      });
      return client.waitForExit();
    },
  };
}

/** A server and one mount of it. Options are startServer()'s, with mountClient()'s under `client`. */
export async function serveAndMount(scope, { client, ...serverOptions } = {}) {
  const server = await startServer(scope, serverOptions);
  const mount = await mountClient(scope, server, { keyFile: serverOptions.keyFile, ...client });
  return { server, mount };
}
