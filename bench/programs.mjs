// Runs the programs that the benchmark needs, and ends what it started, in reverse order.
import { execFile, spawn } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';

const TIME_LIMIT_MS = 180_000;

/** The user's locale and git settings must not change what is measured. */
const env = { ...process.env, LC_ALL: 'C', GIT_CONFIG_GLOBAL: '/dev/null', GIT_CONFIG_NOSYSTEM: '1' };

export const run = (command, args, options) =>
  promisify(execFile)(command, args, { env, timeout: TIME_LIMIT_MS, maxBuffer: 64 << 20, ...options });

export const shell = async (script, ...args) =>
  (await run('bash', ['--norc', '-euo', 'pipefail', '-c', script, 'bash', ...args])).stdout;

/**
 * Runs `script` in `directory`, timed by the shell so that starting the shell does not count.
 * A program may time itself instead, by printing its microseconds on standard error.
 */
export async function timeScript(script, directory) {
  const timed = `start=\${EPOCHREALTIME/./}; cd "$0"; ${script}; echo $((\${EPOCHREALTIME/./} - start)) >&2`;
  const { stdout, stderr } = await run('bash', ['--norc', '-euo', 'pipefail', '-c', timed, directory]);
  const ms = Number(stderr.split('\n')[0]) / 1000;
  if (!(ms > 0)) throw new Error(`${script} complained: ${stderr}`);
  return { ms, output: stdout };
}

const undoSteps = new Set();

/** Returns `step` made to run at most once: when called, or else by `undoAll`. */
export function undoLater(step) {
  const undo = async () => undoSteps.delete(undo) && (await step());
  undoSteps.add(undo);
  return undo;
}

let undoing;

/** A signal and the failure that it causes both call this, and must wait for the same work. */
export function undoAll() {
  undoing ??= (async () => {
    while (undoSteps.size > 0)
      await [...undoSteps]
        .at(-1)()
        .catch((error) => console.error(error.message));
  })();
  return undoing;
}

export function startDaemon(command, args) {
  const child = spawn(command, args, { env, stdio: ['ignore', 'ignore', 'pipe'] });
  let log = '';
  child.stderr.on('data', (text) => (log += text));
  child.on('error', (error) => (log += error.message));
  const exited = new Promise((resolve) => child.on('exit', resolve).on('error', resolve));
  return {
    pid: child.pid,
    async waitUntil(isReady) {
      for (const deadline = Date.now() + 15_000; !(await isReady()); await sleep(2)) {
        if (child.exitCode !== null || Date.now() > deadline)
          throw new Error(`${command} did not start: ${log}`);
      }
    },
    stop: undoLater(async () => {
      child.kill();
      const killer = setTimeout(() => child.kill('SIGKILL'), 5000);
      await exited;
      clearTimeout(killer);
    }),
  };
}
