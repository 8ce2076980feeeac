// Lets the present schedule watch changes being accepted and done, and kill the server in the middle of one.
import { product } from '../product.mjs';

const { Backlog } = product('client/changes/write-back/backlog');
const { Segment } = product('client/journal/segment');
const status = product('server/executor/status');
const journalLedgers = product('server/ledger/journal-ledgers');
const { Ledger } = product('server/ledger/ledger');

/** `world` is set while a schedule with write-back runs. */
export const probes = { world: undefined };

// A real sync would end outside the schedule, and no schedule cuts the power.
Segment.prototype.startSync = (done) => done(null);

const { add } = Backlog.prototype;
Backlog.prototype.add = function (change, ...others) {
  const { data = Buffer.alloc(0) } = change;
  const queued = add.call(this, change, ...others);
  probes.world?.onAccepted(this.journal.id, queued, data);
  return queued;
};

const { takeJournalLedger } = journalLedgers;
journalLedgers.takeJournalLedger = (scope, journal, ...others) =>
  Object.assign(takeJournalLedger(scope, journal, ...others), { journal });

const { write } = Ledger.prototype;
Ledger.prototype.write = function (note) {
  const world = this.journal === undefined ? undefined : probes.world;
  if (note.status !== 'begun') world?.onChangeEnding(this.journal, note);
  world?.mayKillServer();
  write.call(this, note);
  world?.mayKillServer();
};

// This falls between a change and the setting of its times.
const { stamp } = status;
status.stamp = (fd, time, ...others) => {
  if (time) probes.world?.mayKillServer();
  stamp(fd, time, ...others);
};
