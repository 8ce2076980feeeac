// Ends a mount without losing what programs have written.
import { setTimeout as sleep } from 'node:timers/promises';
import { Failure } from '../platform/failure';
import type { Client } from './client';
import type { DiskCache } from './disk-cache/disk-cache';
import type { KernelMount } from './fuse/kernel-mount';
import type { Notifier } from './fuse/notifier';
import type { Log } from '../platform/log';

const LAST_WRITES_MS = 3000;
const CHECK_MS = 5;
const NOTICEABLE_MS = 100;
const LINGER_MS = 1000;

export interface Parts {
  client: Client;
  kernelMount: KernelMount;
  notifier: Notifier;
  diskCache: DiskCache | undefined;
  log: Log;
}

/** Waits for the backlog for as long as the server answers, and for `patienceMs` once it is silent. */
async function deliverBacklog(client: Client, patienceMs: () => number): Promise<void> {
  for (let heardAt = performance.now(); client.backlog > 0; await sleep(CHECK_MS)) {
    if (!client.fileSystem.link.isSilent) heardAt = performance.now();
    else if (performance.now() - heardAt > patienceMs()) return;
  }
}

/** `timeoutMs` gives how long to wait for a server that is away, or 0 once somebody wants the process to end. */
export async function endMount(
  { client, kernelMount, notifier, diskCache, log }: Parts,
  timeoutMs: () => number,
): Promise<void> {
  let deadline = sleep(LAST_WRITES_MS);
  client.startWritingOutMappings();
  await Promise.race([notifier.whenDropped('inodes'), deadline]);
  kernelMount.refuseCalls();
  const startedAt = performance.now();
  await deliverBacklog(client, () => Math.max(timeoutMs(), LAST_WRITES_MS));
  // The pins' changes are safe on the disk, so a client that is told to stop leaves the rest to the next.
  const isTimeUp = (): boolean => timeoutMs() === 0 && performance.now() - startedAt > LAST_WRITES_MS;
  while (client.isDeliveringPins && !isTimeUp()) await sleep(CHECK_MS);
  const tookLong = performance.now() - startedAt > NOTICEABLE_MS;
  if (tookLong && client.backlog === 0) deadline = sleep(LAST_WRITES_MS);
  await Promise.race([client.drainWrites(), deadline]);
  const { hasUnsentWrites, backlog } = client;
  const refused = await client.endJournal(sleep(LAST_WRITES_MS));
  if (client.hasUndeliveredPins)
    log.info('the pins keep changes that the server lacks, and the next mount delivers them');
  await Promise.all([
    kernelMount.unmount(),
    client.disconnect(),
    Promise.race([diskCache?.flush(), deadline]),
  ]);
  await client.endPins();
  // A `netfs sync` that is waiting can learn the outcome only from this process's status.
  if (tookLong) await sleep(LINGER_MS);
  if (hasUnsentWrites)
    throw new Failure(
      'unmounted while the server was away: files that were still open lack their last writes, so save them again',
    );
  if (backlog > 0)
    throw new Failure(
      `unmounted while the server was away: mount it again to deliver the changes that the journal keeps (${backlog})`,
    );
  if (refused > 0)
    throw new Failure(`unmounted, and the server has refused changes (${refused}): the log names each`);
}
