// Runs the programs that the benchmark needs, and ends what it started, in reverse order.
import { execFile, spawn } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';

/** A rebase or a new Python environment takes minutes over sshfs. */
const TIME_LIMIT_MS = 600_000;

/** The user's locale and git settings must not change what is measured, and the same commits must get the same names. */
const ENV = {
  ...process.env,
  LC_ALL: 'C',
  GIT_CONFIG_GLOBAL: '/dev/null',
  GIT_CONFIG_NOSYSTEM: '1',
  GIT_AUTHOR_NAME: 'bench',
  GIT_AUTHOR_EMAIL: 'bench@localhost',
  GIT_COMMITTER_NAME: 'bench',
  GIT_COMMITTER_EMAIL: 'bench@localhost',
  GIT_COMMITTER_DATE: new Date().toISOString(),
};

export const run = (command, args, env, timeLimitMs = TIME_LIMIT_MS) =>
  promisify(execFile)(command, args, {
    env: { ...ENV, ...env },
    timeout: timeLimitMs,
    maxBuffer: 64 << 20,
  });

export const quote = (word) => `'${word.replaceAll("'", "'\\''")}'`;

/** `title` and the version, which is the first group of `pattern` in what the command prints. */
export async function versionOf(title, command, flag, pattern) {
  const { stdout } = await run(command, [flag]).catch((error) => {
    throw error.code === 'ENOENT' ? new Error(`${command} is not installed`) : error;
  });
  return `${title} ${pattern.exec(stdout)[1]}`;
}

export const shell = async (script, ...args) =>
  (await run('bash', ['--norc', '-euo', 'pipefail', '-c', script, 'bash', ...args])).stdout;

/**
 * Runs `script` in `directory`, timed by the shell so that starting the shell does not count.
 * A program may time itself instead, by printing its microseconds on standard error.
 */
export async function timeScript(script, directory) {
  const timed = `start=\${EPOCHREALTIME/./}; cd "$0"; ${script}; end=\${EPOCHREALTIME/./}; printf '%s\\n' $((end - start)) $end >&2`;
  const { stdout, stderr } = await run('bash', ['--norc', '-euo', 'pipefail', '-c', timed, directory]);
  const lines = stderr.trimEnd().split('\n');
  const [ms, endedAt] = [lines[0] / 1000, lines.at(-1) / 1000];
  if (!(ms > 0)) throw new Error(`${script} complained: ${stderr}`);
  return { ms, endedAt, output: stdout };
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

export function startDaemon(command, args, env) {
  if (undoing) throw new Error('the benchmark was stopped');
  const child = spawn(command, args, { env: { ...ENV, ...env }, stdio: ['ignore', 'ignore', 'pipe'] });
  let log = '';
  child.stderr.on('data', (text) => (log += text));
  child.on('error', (error) => (log += error.message));
  const exited = new Promise((resolve) => child.on('exit', resolve).on('error', resolve));
  return {
    pid: child.pid,
    log: () => log,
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
