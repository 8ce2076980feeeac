import { randomInt } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { stringify } from 'smol-toml';
import { defer } from './cleanup.mjs';
import { serverCommand } from './commands.mjs';
import { pollUntil } from './poll.mjs';
import { start } from './process.mjs';
import { tempDir } from './temp-dir.mjs';

const listenOn = (...address) =>
  new Promise((resolve) => {
    const server = createServer().on('error', () => resolve(undefined));
    server.listen(...address, () => resolve(server));
  });

/**
 * A port that stays free: it lies below those that Linux hands out by itself, and an abstract socket of its number keeps
 * other tests off it for as long as this process runs.
 */
export async function freePort() {
  for (let attempt = 0; attempt < 1000; attempt++) {
    const port = randomInt(20_000, 24_000);
    const reservation = (await listenOn(`\0netfs-test-port-${port}`))?.unref();
    const probe = reservation && (await listenOn(port, '127.0.0.1'));
    if (probe) return new Promise((resolve) => probe.close(() => resolve(port)));
  }
  throw new Error('no port is free');
}

/** Enough under emulation too. */
export const START_MS = 120_000;

class Server {
  #launch;

  constructor({ root, port, configFile, launch }) {
    Object.assign(this, { root, port, configFile });
    this.#launch = launch;
  }

  get pid() {
    return this.process.pid;
  }

  /** What the current process has logged. */
  get output() {
    return this.process.output;
  }

  /** Starts the server, or after stop() or kill() starts it again on the same port. */
  async start() {
    const child = (this.process = this.#launch());
    // The port opens before the workers start. This line comes once they have.
    const settled = () => !child.running || child.output.includes('serving ');
    await pollUntil('the server to be ready', settled, { timeoutMs: START_MS });
    if (!child.running) throw new Error(`the server ended at once:\n${child.output}`);
  }

  stop(signal) {
    return this.process.stop(signal);
  }

  /** SIGKILL for the supervisor and its workers. */
  kill() {
    return this.process.kill();
  }

  /** Sends SIGHUP, after replacing the config file's settings if any are given. Does not wait. */
  reload(config) {
    if (config) writeFileSync(this.configFile, stringify(config));
    this.process.signal('SIGHUP');
  }

  workerPids() {
    const children = readFileSync(`/proc/${this.pid}/task/${this.pid}/children`, 'utf8');
    return children.split(' ').filter(Boolean).map(Number);
  }
}

/**
 * Starts a server on loopback and waits until it is ready. `root` defaults to a new directory.
 * `config` is an object of settings for a config file, which reload() can replace; flags win over it.
 * `workers: null` leaves their number to the server. Other options (`uid`, `prefix`, `env`) go to start().
 */
export async function startServer(scope, options = {}) {
  const {
    root = tempDir(scope),
    port = await freePort(),
    listen = '127.0.0.1',
    workers = 1,
    readWrite = false,
    keyFile,
    config,
    flags = [],
    command = serverCommand,
    ...processOptions
  } = options;
  const configFile = config && join(tempDir(scope), 'server.toml');
  if (config) writeFileSync(configFile, stringify(config));
  const args = [
    root,
    port,
    `--listen=${listen}`,
    ...(workers === null ? [] : [`--workers=${workers}`]),
    ...(readWrite ? ['--read-write'] : []),
    ...(keyFile ? [`--key-file=${keyFile}`] : []),
    ...(config ? [`--config=${configFile}`] : []),
    ...flags,
  ];

  // A restarted server must still outlive the mounts made before the restart, so its cleanup stays here.
  const hooks = [];
  const lifetime = { after: (hook) => hooks.push(hook) };
  const launch = () => start(lifetime, command, args, processOptions);
  const server = new Server({ root, port, configFile, launch });
  defer(scope, () => server.stop().finally(() => Promise.all(hooks.map((hook) => hook()))));
  await server.start();
  return server;
}

/** The `env` of a server whose limits are replaced by these. */
export const withLimits = (limits) => ({
  NODE_OPTIONS: `--require=${JSON.stringify(fileURLToPath(new URL('short-limits.cjs', import.meta.url)))}`,
  SHORT_LIMITS: JSON.stringify(limits),
});
