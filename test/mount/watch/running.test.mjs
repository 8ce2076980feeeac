// Telling of a close takes an open for writing, and the kernel runs no file that is open for writing.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { needsRoot, pollUntil, start } from '../../support/index.mjs';
import { assertHears, watchedMount } from './rig.mjs';

const PROGRAM = 'cp /bin/cat program';
/** Stops the next open of the file halfway, as a virus scanner would, until this program ends. */
const OPEN_HOLDER = `
import ctypes, os, select, sys
libc = ctypes.CDLL(None)
FAN_CLASS_CONTENT, FAN_MARK_ADD, FAN_MARK_REMOVE, FAN_OPEN_PERM, AT_FDCWD = 4, 1, 2, ctypes.c_uint64(0x10000), -100
group = libc.fanotify_init(FAN_CLASS_CONTENT, os.O_RDONLY)
assert libc.fanotify_mark(group, FAN_MARK_ADD, FAN_OPEN_PERM, AT_FDCWD, b'program') == 0
print('ready', flush=True)
select.select([group], [], [])
assert libc.fanotify_mark(group, FAN_MARK_REMOVE, FAN_OPEN_PERM, AT_FDCWD, b'program') == 0
print('opening', flush=True)
sys.stdin.read()`;

/** Starts the program while the helper has it open. */
async function startDuringClose(t) {
  const rig = await watchedMount(t, PROGRAM);
  const cwd = rig.mount.path;
  const watcher = await rig.watch(['.', 'program']);
  const holder = start(t, 'python3', ['-c', OPEN_HOLDER], { cwd });
  await pollUntil('fanotify', () => holder.stdout.includes('ready'));
  await rig.onServer(': >> program');
  await pollUntil("the helper's open", () => holder.stdout.includes('opening'));
  const program = start(t, 'bash', ['-c', 'echo starting; exec ./program <<< ran'], { cwd });
  const waitsForMount = () => readFileSync(`/proc/${program.pid}/wchan`, 'utf8') === 'request_wait_answer';
  await pollUntil('its start', () => !program.running || (program.stdout !== '' && waitsForMount()));
  // The mount takes calls in order, so it has dealt with the program's by the end of this one.
  await rig.onMount('cat program > /dev/null');
  return { rig, watcher, holder, program };
}

describe('a program that has changed on the server', { concurrency: 3 }, () => {
  test('starts while its close is being told', needsRoot, async (t) => {
    const { watcher, holder, program } = await startDuringClose(t);
    holder.stdin.end();
    await program.closed;
    assert.equal(program.output, 'starting\nran\n');
    await assertHears(watcher, ['CLOSE_WRITE ./program', 'CLOSE_WRITE program']);
  });

  test('starts though the helper dies with it open', needsRoot, async (t) => {
    const { rig, program } = await startDuringClose(t);
    process.kill(rig.helperPid(), 'SIGKILL');
    await program.closed;
    assert.equal(program.output, 'starting\nran\n');
  });

  test('has its close told once it has ended here', async (t) => {
    const rig = await watchedMount(t, PROGRAM);
    const watcher = await rig.watch(['.', 'program']);
    const program = start(t, './program', [], { cwd: rig.mount.path });
    program.stdin.write('running');
    await pollUntil('its start', () => program.stdout === 'running');
    await rig.onServer(': >> program; mkfifo last');
    await assertHears(watcher, ['CREATE ./last']);
    program.stdin.end();
    await assertHears(watcher, ['CLOSE_WRITE ./program', 'CLOSE_WRITE program']);
  });
});
