// Loaded into a test's server with --require. It signals the worker just before or after a change with a number,
// between the two notes in the ledger. The file named by STOP_AT_LEDGER says when and how, and is used up.
const { readFileSync, rmSync } = require('node:fs');
const { isMainThread } = require('node:worker_threads');

function stopIfAsked(moment) {
  let order;
  try {
    order = JSON.parse(readFileSync(process.env.STOP_AT_LEDGER, 'utf8'));
  } catch {
    return;
  }
  if (order.moment !== moment) return;
  rmSync(process.env.STOP_AT_LEDGER);
  process.kill(process.pid, order.signal);
  // The signal goes to another thread, and takes a moment to stop this one.
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1000);
}

if (!isMainThread) {
  const { prototype } = require('../../dist/server/ledger/ledger.js').Ledger;
  const { write } = prototype;
  prototype.write = function (note) {
    if (note.status !== 'begun') stopIfAsked('after');
    write.call(this, note);
    if (note.status === 'begun') stopIfAsked('before');
  };
}
