// Lets the present schedule watch steps being accepted and done, and kill the server in the middle of one.
import { product } from '../product.mjs';

const { Backlog } = product('client/changes/write-back/backlog');
const { Receipts } = product('server/disk/receipts');
const metadata = product('server/disk/handlers/metadata');

/** `world` is set while a schedule with write-back runs. */
export const probes = { world: undefined };

const { add } = Backlog.prototype;
Backlog.prototype.add = function (step, ...others) {
  const { data } = step;
  const queued = add.call(this, step, ...others);
  probes.world?.onAccepted(this.journal.id, queued, data);
  return queued;
};

const { take } = Receipts;
Receipts.take = (scope, journal, ...others) => {
  const receipts = take(scope, journal, ...others);
  return receipts && Object.assign(receipts, { journal });
};

const { write } = Receipts.prototype;
Receipts.prototype.write = function (slot) {
  if (slot.hasEnded) probes.world?.onStepEnding(this.journal, slot.number);
  probes.world?.mayKillServer();
  write.call(this, slot);
  probes.world?.mayKillServer();
};

// This falls between a step's change and the setting of its times.
const { changeStatus } = metadata;
metadata.changeStatus = (...given) => {
  if (probes.world?.isDelivering) probes.world.mayKillServer();
  changeStatus(...given);
};
