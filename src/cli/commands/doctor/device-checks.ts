import { existsSync } from 'node:fs';
import { devicesWithoutKey } from '../../../server/devices/store';
import { explain } from '../../run';
import { deviceListOf, withStore } from '../devices/export';
import type { Examination } from './examination';

export function examineDevices(examination: Examination, file: string, hasKey: boolean): void {
  const shared = deviceListOf(file);
  const { directory } = shared.store;
  if (!existsSync(directory)) return;
  if (!hasKey) examination.fail('devices', devicesWithoutKey(directory));
  try {
    for (const { problem, locksOut } of withStore(shared, (store) => store.findDamage()))
      examination[locksOut ? 'fail' : 'note']('devices', problem);
  } catch (error) {
    // Another user's doctor is not meant to see the keys.
    examination[process.geteuid?.() === 0 ? 'fail' : 'note']('devices', explain(error));
  }
}
