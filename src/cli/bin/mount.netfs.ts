import { mountInBackground } from '../service/background';
import { planMount } from '../arguments/mount-plan';
import { clientArgumentsFor } from '../arguments/mount-helper';
import { EXIT, exitStatusOf, explain, printError, runCommand } from '../run';

/** mount(8) has exit statuses of its own. */
const asMountStatus = (status: number) => ({ [EXIT.success as number]: 0, [EXIT.usage]: 1 })[status] ?? 32;

runCommand('mount.netfs', async () => {
  try {
    const args = clientArgumentsFor(process.argv.slice(2));
    return asMountStatus(args ? await mountInBackground(() => planMount(args)) : EXIT.success);
  } catch (error) {
    printError('mount.netfs', explain(error));
    return asMountStatus(exitStatusOf(error));
  }
});
