// The child that background.ts starts.
import { runClient } from '../client-command';
import { runCommand } from '../run';

function releaseParent(): void {
  // The callback takes the error of a parent that has gone already. The mount does not need it.
  process.send?.('mounted', () => {});
}

runCommand('netfs_client', () => runClient(process.argv.slice(2), releaseParent));
