// The child that background.ts starts.
import { once } from 'node:events';
import type { MountPlan } from '../arguments/mount-plan';
import { runClient } from '../commands/client';
import { runCommand } from '../run';

function releaseParent(): void {
  // The callback takes the error of a parent that has gone already. The mount does not need it.
  process.send?.('mounted', () => {});
}

runCommand('netfs_client', async () => {
  const [plan] = (await once(process, 'message')) as [MountPlan];
  return runClient(plan, releaseParent);
});
