// Starts and ends a client.
import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { callerAccount, findAccount } from '../platform/accounts';
import { Failure } from '../platform/failure';
import type { Log } from '../platform/log';
import { FsError } from '../protocol/errors';
import { LIMITS } from '../protocol/limits';
import { DialError, endpointName } from '../transport/dial';
import { FileSystem } from './file-system';
import { fuseProblem } from './fuse/environment';
import { startGuardian } from './fuse/guardian';
import { KernelMount } from './fuse/kernel-mount';
import { prepareMountPoint } from './fuse/mount-point';
import { Notifier } from './fuse/notifier';
import type { ClientOptions, RunningClient } from './types';

const LAST_WRITES_MS = 3000;

async function connect(fs: FileSystem, waitForServer: { signal: AbortSignal } | undefined): Promise<void> {
  const { link } = fs.session;
  const { root } = fs.tree;
  try {
    if (waitForServer) await link.connectPatiently(waitForServer.signal, (error) => error.refused);
    else await link.connect(Math.min(Math.max(fs.options.timeout * 1000, 2000), LIMITS.handshakeMs));
    await Promise.all([fs.attributes.freshen(root, true), fs.usage(root)]);
  } catch (error) {
    if (error instanceof DialError) throw new Failure(error.message);
    if (!(error instanceof FsError)) throw error;
    throw new Failure(
      `${endpointName(fs.options)} cannot show its directory (${error.code}): see the server's log`,
    );
  }
}

async function end(fs: FileSystem, kernelMount: KernelMount): Promise<void> {
  const deadline = sleep(LAST_WRITES_MS);
  // Pages changed through a mapping are still only in the kernel.
  for (const { writable, node } of fs.files.all) if (writable) fs.tree.inodes.dropKernelPages(node);
  await Promise.race([fs.tree.kernel.settled('inodes'), deadline]);
  kernelMount.refuseCalls();
  await Promise.race([fs.writer.drainAll(), deadline]);
  const unsent = !fs.writer.isIdle;
  await Promise.all([kernelMount.unmount(), fs.session.link.end()]);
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
  const notifier = new Notifier();
  const fs = new FileSystem(options, account, notifier, log);
  let stop = (): void => undefined;
  const stopping = new Promise<void>((resolve) => (stop = resolve));
  let kernelMount: KernelMount;
  try {
    await connect(fs, waitForServer);
    kernelMount = new KernelMount(fs, notifier, log, stop);
    await kernelMount.mount();
  } catch (error) {
    await fs.session.link.end();
    throw error;
  }
  // Later, so that the caller does not wait for it.
  setImmediate(startGuardian, options.mountPoint, log);
  return {
    status: () => fs.status(),
    setReadWrite(readWrite) {
      // The kernel's `ro` flag stays for the life of the mount.
      if (readWrite && !options.readWrite) return false;
      fs.setOwnReadWrite(readWrite);
      return true;
    },
    stop,
    ended: stopping.then(() => end(fs, kernelMount)),
  };
}
