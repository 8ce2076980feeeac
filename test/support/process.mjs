// Child processes with time limits. Work on a mount belongs in a child: a stuck call then fails one
// test, where in this process it would stop the cleanup too.
import { spawn } from 'node:child_process';
import { chmodSync, mkdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { defer, onEarlyExit } from './cleanup.mjs';
import { within } from './poll.mjs';

/** Options for test() and describe(): skips, with the reason, for anyone but root. */
export const needsRoot = { skip: process.getuid() !== 0 && 'needs root' };

const stateHomes = join(tmpdir(), `netfs-test-state-${process.pid}`);
process.once('exit', () => rmSync(stateHomes, { recursive: true, force: true }));

/** Journals and ledgers must not land in a real home directory. */
function stateHomeOf(uid = process.getuid()) {
  mkdirSync(stateHomes, { recursive: true });
  chmodSync(stateHomes, 0o1777);
  return join(stateHomes, `${uid}`);
}

const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const COMMAND_NAMES = ['netfs', 'netfs_client', 'netfs_server'];
const OWN_COMMANDS = COMMAND_NAMES.map((name) => pathOf(`../../${name}`));

function environmentOf(command, options) {
  const env = {
    ...process.env,
    DBUS_SESSION_BUS_ADDRESS: 'disabled:',
    XDG_STATE_HOME: stateHomeOf(options.uid),
    ...options.env,
  };
  // Node would parse every certificate as it starts, and no release of NetFS uses one.
  if (COMMAND_NAMES.includes(basename(command))) env.NODE_EXTRA_CA_CERTS = undefined;
  if (!OWN_COMMANDS.includes(command)) return env;
  const NODE_OPTIONS = `--require=${JSON.stringify(pathOf('quick-start.cjs'))} ${env.NODE_OPTIONS ?? ''}`;
  return { ...env, NODE_OPTIONS };
}

function commandLine(command, args, { prefix = [], uid, gid = uid, cwd }) {
  return [
    ...prefix,
    ...(uid === undefined ? [] : ['setpriv', `--reuid=${uid}`, `--regid=${gid}`, '--clear-groups']),
    // spawn() waits for its own chdir, which would block this process on a stuck mount.
    ...(cwd === undefined ? [] : ['env', '-C', cwd]),
    command,
    ...args.map(String),
  ];
}

/** Signals a process, or with a negative id a group, that may have ended already. Returns whether it was there. */
export function signalIfAlive(pid, signal) {
  try {
    return process.kill(pid, signal);
  } catch (error) {
    if (error.code !== 'ESRCH') throw error;
    return false;
  }
}

class Child {
  stdout = '';
  stderr = '';
  running = true;
  /** Once the group is empty, its id may go to a process of another test. */
  #hasGroup;

  constructor(command, args, options) {
    const [program, ...rest] = commandLine(command, args, options);
    const child = spawn(program, rest, { detached: true, env: environmentOf(command, options) });
    this.name = [command, ...args].join(' ');
    this.pid = child.pid;
    this.#hasGroup = child.pid !== undefined;
    this.stdin = child.stdin.on('error', () => {});
    this.stdoutStream = child.stdout.setEncoding('utf8');
    if (options.collectStdout !== false) child.stdout.on('data', (text) => (this.stdout += text));
    child.stderr.setEncoding('utf8').on('data', (text) => (this.stderr += text));

    const cancel = onEarlyExit(() => this.killGroup());
    const event = (name) =>
      new Promise((resolve, reject) => {
        child.once(name, (status, signal) => resolve({ status, signal })).once('error', reject);
      });
    /** Gives `{ status, signal }` when the process ends. */
    this.exited = event('exit').finally(() => (this.running = false));
    /** The same, once all of its output has arrived too. */
    this.closed = event('close').finally(() => {
      cancel();
      this.#hasGroup = this.#hasGroup && signalIfAlive(-this.pid, 0);
    });
    this.exited.catch(() => {});
    this.closed.catch(() => {});
  }

  get output() {
    return this.stdout + this.stderr;
  }

  signal(name) {
    if (this.running) signalIfAlive(this.pid, name);
  }

  killGroup() {
    if (this.#hasGroup) signalIfAlive(-this.pid, 'SIGKILL');
  }

  waitForExit(timeoutMs = 10_000) {
    return within(timeoutMs, `the end of ${this.name}`, this.exited);
  }

  /** Signals the process alone and waits for its end. If that does not come, kills its group and fails. */
  async stop(signal = 'SIGTERM') {
    this.signal(signal);
    this.signal('SIGCONT');
    try {
      return await this.waitForExit();
    } catch (error) {
      this.killGroup();
      throw error;
    }
  }

  /** Kills the process with its children, as a power cut would. */
  kill() {
    this.killGroup();
    return this.waitForExit();
  }
}

/**
 * Starts a process that is killed, with its children, when the scope ends.
 * Options: `cwd`, `env` (added), `uid`, `gid`, `prefix` (such as `['ip', 'netns', 'exec', name]`),
 * and `collectStdout: false` to read `stdoutStream` instead.
 */
export function start(scope, command, args = [], options = {}) {
  const child = new Child(command, args, options);
  defer(scope, () => child.killGroup());
  return child;
}

/**
 * Runs a command and gives `{ status, signal, stdout, stderr }`. Options are those of start(), and
 * `input`, `timeoutMs`, and `check: false` to accept a failure.
 */
export async function run(command, args = [], { input, timeoutMs = 30_000, check = true, ...options } = {}) {
  const child = new Child(command, args, options);
  child.stdin.end(input);
  let end;
  try {
    end = await within(timeoutMs, `the end of ${child.name}`, child.closed);
  } catch (error) {
    child.killGroup();
    throw new Error(`${error.message}\n${child.output.slice(-4000)}`, { cause: error });
  }
  if (check && end.status !== 0) {
    throw new Error(`${child.name} ended with ${end.signal ?? end.status}\n${child.output.slice(-4000)}`);
  }
  return { ...end, stdout: child.stdout, stderr: child.stderr };
}

/** Runs a bash script that stops at its first failure, and gives its standard output. */
export async function shell(script, options) {
  // With a socket for its input, as here, bash may take itself for a remote shell and read the user's settings.
  return (await run('bash', ['--norc', '-euo', 'pipefail', '-c', script], options)).stdout;
}
