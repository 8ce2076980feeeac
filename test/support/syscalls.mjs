// System calls made by a child process, which reaches the calls that Node lacks, can act as any user,
// owns its own locks, and can be abandoned when a mount hangs. syscalls.py lists the calls.
import assert from 'node:assert/strict';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { inspect } from 'node:util';
import { defer } from './cleanup.mjs';
import { within } from './poll.mjs';
import { run, start } from './process.mjs';

const SCRIPT = fileURLToPath(new URL('syscalls.py', import.meta.url));
const CALL_TIMEOUT_MS = 20_000;

const wrapBigint = (_, value) => (typeof value === 'bigint' ? { bigint: String(value) } : value);
const unwrapBigint = (_, value) => (value?.bigint === undefined ? value : BigInt(value.bigint));

let python;
// A version manager's wrapper can take longer to start than Python itself.
const pythonPath = () =>
  (python ??= run('python3', ['-ISc', 'import sys; print(sys.executable)']).then(({ stdout }) =>
    stdout.trim(),
  ));

/** A call as source text, with long data cut short. */
export function formatCall([call, ...args]) {
  return `${call}(${args.map((arg) => inspect(arg, { maxStringLength: 40, breakLength: Infinity })).join(', ')})`;
}

/**
 * Starts the child in `directory`, with a umask of 0, and gives an object whose methods are its calls:
 * `await sys.mkdir('d', 0o755)`. A failed call rejects with the errno's name in `code`. Names and data are
 * Latin-1 strings; times and inode numbers are bigints. `sys.as({ uid, gid, groups })` is the same process
 * acting as that user, and `sys.kill()` ends it.
 */
export async function startSyscalls(scope, directory, user) {
  const child = start(scope, await pythonPath(), ['-IS', SCRIPT], { collectStdout: false });
  // Its open files would keep a mount busy.
  defer(scope, () => child.kill());
  const waiting = [];
  createInterface({ input: child.stdoutStream }).on('line', (line) => waiting.shift().resolve(line));
  const ended = () => new Error(`the system call process ended\n${child.stderr}`);
  child.closed.then(() => waiting.splice(0).forEach(({ reject }) => reject(ended())), assert.ifError);

  async function invoke(user, call, args) {
    if (!child.running) throw ended();
    const reply = new Promise((resolve, reject) => waiting.push({ resolve, reject }));
    child.stdin.write(`${JSON.stringify({ user, call, args }, wrapBigint)}\n`);
    const text = formatCall([call, ...args]);
    const { result, error } = JSON.parse(await within(CALL_TIMEOUT_MS, text, reply), unwrapBigint);
    if (error) throw Object.assign(new Error(`${error} from ${text}`), { code: error });
    return result;
  }

  const actingAs = (user) => {
    // Without its own `then`, the proxy would pass for a promise.
    const own = { as: actingAs, kill: () => child.kill(), then: undefined };
    const get = (_, call) => (call in own ? own[call] : (...args) => invoke(user, call, args));
    return new Proxy({}, { get });
  };
  await actingAs().chdir(directory);
  return actingAs(user);
}

/** Asserts that a call fails with the errno named `code`. */
export async function fails(code, call) {
  const error = await call.then(
    () => ({ message: 'success' }),
    (error) => error,
  );
  assert.equal(error.code, code, `expected ${code}, got ${error.message}`);
}

/** Asserts the listed attributes of an open descriptor, or of a path without following a last symlink. */
export async function hasAttributes(sys, target, expected) {
  const found = await (typeof target === 'number' ? sys.stat(target) : sys.lstat(target));
  const listed = Object.fromEntries(Object.keys(expected).map((key) => [key, found[key]]));
  const readable = (fields) => ({
    target,
    ...fields,
    ...('mode' in fields && { mode: fields.mode.toString(8) }),
  });
  assert.deepEqual(readable(listed), readable(expected));
}
