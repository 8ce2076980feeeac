// Loaded into a release's server with --require. It kills the whole server just after an append of the text in
// DIE_AFTER, so that its ledger says "begun" of a change that has been made.
const { readFileSync } = require('node:fs');
const { join } = require('node:path');
const { isMainThread } = require('node:worker_threads');

if (!isMainThread) {
  const files = require(join(process.env.RELEASE_DIR, 'dist/platform/files.js'));
  const { appendAll } = files;
  files.appendAll = (fd, bytes) => {
    appendAll(fd, bytes);
    if (!readFileSync(`/proc/self/fd/${fd}`, 'utf8').endsWith(process.env.DIE_AFTER)) return;
    // The supervisor leads the group. The signal takes a moment to stop this thread.
    process.kill(-process.ppid, 'SIGKILL');
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10_000);
  };
}
