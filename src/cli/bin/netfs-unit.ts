// The units' ExecReload and ExecStopPost.
import { Failure } from '../../platform/failure';
import { EXIT, runCommand } from '../run';
import { reloadAndWait } from '../units/reload';
import { clearLeftoverMount } from '../units/state';

const [action, pid = ''] = process.argv.slice(2);

runCommand('netfs-unit', () => {
  if (action === 'reload' && /^[1-9]\d*$/.test(pid)) return reloadAndWait(Number(pid));
  if (action !== 'clear-mount') throw new Failure('usage: netfs-unit reload PID | clear-mount', 'usage');
  clearLeftoverMount();
  return EXIT.success;
});
