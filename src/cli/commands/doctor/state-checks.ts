import { type Places, findLeftovers, keptBy } from '../../status/leftovers';
import type { MountReport } from '../../status/reports';
import type { Examination } from './examination';

/** Changes that the server lacks, and will not get unless the user acts. */
export function examineState(examination: Examination, mounts: MountReport[], places: Places): void {
  for (const { message } of findLeftovers(mounts, places)) examination.fail('changes', message);
  for (const mount of mounts) {
    const { mountPoint, writeBack } = mount;
    if (writeBack?.problem) examination.fail('write-back', `${mountPoint}: ${writeBack.problem}`);
    const unnamed = writeBack?.unreported ? writeBack.refusals.slice(-writeBack.unreported) : [];
    for (const { message } of keptBy(mount))
      examination.fail('changes', `${mountPoint}: ${message}. Remove that file once you have what you need`);
    for (const { message } of unnamed.filter(({ keptAs }) => keptAs === null))
      examination.fail('changes', `${mountPoint}: ${message}. Check it, and run netfs sync`);
  }
}
