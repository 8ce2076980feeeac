import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { syncDirectory } from '../../../platform/durable';
import { disableUnit, enableUnit } from '../../units/systemctl';

const ENABLED_UNITS = '/etc/systemd/system';

/** systemctl does not sync the links that it makes and removes, so a power cut could undo its work. */
function syncLinks(): void {
  for (const entry of readdirSync(ENABLED_UNITS, { withFileTypes: true }))
    if (entry.isDirectory() && /\.(wants|requires)$/.test(entry.name))
      syncDirectory(join(ENABLED_UNITS, entry.name));
  syncDirectory(ENABLED_UNITS);
}

export function enableForGood(unit: string): void {
  enableUnit(unit);
  syncLinks();
}

export function disableForGood(unit: string): void {
  disableUnit(unit);
  syncLinks();
}
