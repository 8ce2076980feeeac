// This folder is the client, and this file runs one on the real kernel, network and clock.
// A call goes one way down: fuse, callers, file-system.ts, operations, reads or changes, remote, session.
//
// The trade-off: an unmount waits only a few seconds for the server, and then reports what was left unsent.
import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { callerAccount, findAccount } from '../platform/accounts';
import { Failure } from '../platform/failure';
import type { Log } from '../platform/log';
import { FsError } from '../protocol/errors';
import { DialError, endpointName, systemNetwork } from '../transport/dial';
import { Callers } from './callers/callers';
import { Client } from './client';
import { fuseProblem } from './fuse/environment';
import { startGuardian } from './fuse/guardian';
import { KernelMount } from './fuse/kernel-mount';
import { prepareMountPoint } from './fuse/mount-point';
import { Notifier } from './fuse/notifier';
import type { ClientOptions, RunningClient } from './types';

const LAST_WRITES_MS = 3000;

async function connect(client: Client, server: string, patience?: { signal: AbortSignal }): Promise<void> {
  try {
    await client.connect(patience);
  } catch (error) {
    if (error instanceof DialError) throw new Failure(error.message);
    if (!(error instanceof FsError)) throw error;
    throw new Failure(`${server} cannot show its directory (${error.code}): see the server's log`);
  }
}

async function end(client: Client, kernelMount: KernelMount, notifier: Notifier): Promise<void> {
  const deadline = sleep(LAST_WRITES_MS);
  client.startWritingOutMappings();
  await Promise.race([notifier.whenDropped('inodes'), deadline]);
  kernelMount.refuseCalls();
  await Promise.race([client.drainWrites(), deadline]);
  const unsent = client.hasUnsentWrites;
  await Promise.all([kernelMount.unmount(), client.disconnect()]);
  if (unsent) {
    throw new Failure(
      'unmounted while the server was away: files that were still open lack their last writes, so save them again',
    );
  }
}

export async function mountClient(
  given: ClientOptions,
  log: Log,
  waitForServer?: { signal: AbortSignal },
): Promise<RunningClient> {
  const account = given.user === undefined ? callerAccount() : findAccount(given.user);
  const options = { ...given, mountPoint: await prepareMountPoint(given.mountPoint) };
  const problem = fuseProblem(options.allowOther);
  if (problem) throw new Failure(problem);

  // V8 would let the heap grow to several times the cache before it collects.
  setFlagsFromString('--heap-growing-percent=25');
  setFlagsFromString('--semi-space-growth-factor=1');
  const { mountPoint, allowOther } = options;
  const source = endpointName(options);
  const guardsEntrances = !allowOther && process.getuid?.() === 0 && account.uid !== 0;
  const notifier = new Notifier();
  const client = new Client(options, {
    kernel: notifier,
    network: systemNetwork,
    log,
    account,
    guardsEntrances,
  });
  const admission = { mountPoint, soleUser: guardsEntrances ? account.uid : undefined };
  const callers = new Callers(client.fileSystem, admission, systemNetwork.clock, log);
  const mountOptions = {
    mountPoint,
    source,
    readOnly: !options.readWrite,
    allowOther: allowOther || guardsEntrances,
    checksAccess: allowOther,
  };
  let stop = (): void => undefined;
  const stopping = new Promise<void>((resolve) => (stop = resolve));
  let kernelMount: KernelMount;
  try {
    await connect(client, source, waitForServer);
    kernelMount = new KernelMount(mountOptions, client.fileSystem, callers, notifier, log, stop);
    await kernelMount.mount();
  } catch (error) {
    await client.disconnect();
    throw error;
  }
  // Later, so that the caller does not wait for it.
  setImmediate(startGuardian, mountPoint, log);
  return {
    status: () => client.status(),
    setReadWrite(readWrite) {
      // The kernel's `ro` flag stays for the life of the mount.
      if (readWrite && !options.readWrite) return false;
      client.setOwnReadWrite(readWrite);
      return true;
    },
    stop,
    ended: stopping.then(() => end(client, kernelMount, notifier)),
  };
}
