// What a mount holds that would be stranded if it were removed or moved.
import { quoteForShell } from '../../../config/shell-quote';
import { findConflicts } from '../../status/conflicts';
import { findLeftovers, leftoversOf } from '../../status/leftovers';
import { collectReports } from '../../status/reports';
import { backlogText, deliveryText } from '../../status/text';

/** Says what there is and what to do about it. Undefined if the server has everything. `file` has its settings. */
export async function findUnfinishedWork(mountPoint: string, file: string): Promise<string | undefined> {
  const { mounts } = await collectReports();
  const report = mounts.findLast((mount) => mount.mountPoint === mountPoint);
  const [places, quoted] = [{ files: [file] }, quoteForShell(mountPoint)];
  const { writeBack = null, pinning = null, link, state } = report ?? {};
  const undelivered = deliveryText(pinning) ?? (writeBack?.changes ? backlogText(writeBack) : undefined);
  if (undelivered !== undefined) {
    const kept = [
      ...(pinning ? [pinning.store] : []),
      ...(state?.held ?? []).map((id) => `${state?.directory}/journals/${id}.*`),
    ];
    const lastResort = `. If the server is gone for good, copy your work out of the mount, stop its unit, and remove ${kept.join(' and ')}`;
    return link === 'connected'
      ? `${mountPoint} has ${undelivered}. Run: netfs sync ${quoted}`
      : `${mountPoint} has ${undelivered}. Once the server is back, run 'netfs sync ${quoted}'${lastResort}`;
  }
  const { length } = findConflicts(mounts, places).conflicts.filter((each) => each.mountPoint === mountPoint);
  if (length > 0)
    return `${mountPoint} has open conflicts or refused changes (${length}). See 'netfs conflicts ${quoted}', and settle each with 'netfs resolve'`;
  const [leftover] = leftoversOf(mountPoint, report, findLeftovers(mounts, places));
  if (!leftover) return undefined;
  const lastResort =
    leftover.kind === 'undelivered'
      ? `. To give them up, remove ${leftover.path.replace(/\.[01]$/, '.*')}`
      : '';
  return leftover.message + lastResort;
}
