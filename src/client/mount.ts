// This folder is the client, and this file runs one on the real kernel, network and clock.
// A call goes one way down: fuse, callers, file-system.ts, operations, reads or changes, remote, session.
//
// The trade-off: a stop waits only a few seconds for a server that is away, and then reports what was left unsent.
import { constants } from 'node:fs';
import { setFlagsFromString } from 'node:v8';
import { callerAccount, findAccount } from '../platform/accounts';
import { optimiseLater } from '../platform/compiler';
import { Failure } from '../platform/failure';
import { toBytes } from '../platform/libc';
import type { Log } from '../platform/log';
import { isWithin } from '../platform/mount-table';
import { realPathSoFar } from '../platform/paths';
import { findZstd } from '../platform/zstd';
import { FsError } from '../protocol/errors';
import { DialError, endpointName, sourceName, systemNetwork } from '../transport/dial';
import { Callers } from './callers/callers';
import { Client } from './client';
import { Desktop } from './desktop';
import { DiskCache } from './disk-cache/disk-cache';
import { endMount } from './ending';
import { fuseProblem, isAccessible } from './fuse/environment';
import { startGuardian } from './fuse/guardian';
import { KernelMount } from './fuse/kernel-mount';
import { checkOutsideMount, holdsFiles, netfsMountAt, prepareMountPoint } from './fuse/mount-point';
import { Notifier } from './fuse/notifier';
import { StateDirectory } from './journal/state-directory';
import { openMemory } from './known-server';
import { MountStatusSource } from './mount-status';
import type { ClientOptions, OnDelay, RunningClient, Waiting } from './types';
import { HelperProcess } from './watch-helper/helper-process';
import { isSameRoot } from './changes/changes';
import { PinStores } from './pin-store/stores';

async function connect(
  client: Client,
  options: ClientOptions,
  patience: Waiting | undefined,
  onDelay: (reason: string) => void,
): Promise<void> {
  try {
    await client.connect(patience, onDelay);
  } catch (error) {
    if (error instanceof DialError) throw new Failure(error.message);
    if (!(error instanceof FsError)) throw error;
    const [server, { path }, { code }] = [endpointName(options), options, error];
    if (path === '' && ['ENOENT', 'ENOTDIR', 'ELOOP'].includes(code))
      throw new Failure(
        `${server} lacks the directory that this device is confined to (${code}): put it back, or see netfs grant there`,
      );
    if (path === '' || code === 'EIO')
      throw new Failure(`${server} cannot show its directory (${code}): see the server's log`);
    throw new Failure(
      `${server} has no directory ${path} in its export (${code}): give the path from the export's root, without symlinks`,
    );
  }
}

export async function mountClient(
  given: ClientOptions,
  log: Log,
  waitForServer?: Waiting,
  onDelay?: OnDelay,
): Promise<RunningClient> {
  const account = given.user === undefined ? callerAccount() : findAccount(given.user);
  const options = { ...given, mountPoint: await prepareMountPoint(given.mountPoint) };
  const problem = fuseProblem(options.allowOther);
  if (problem) throw new Failure(problem);

  if (options.compression === 'auto' && !findZstd())
    log.warn('nothing is compressed, since libzstd is missing: install it, or set compression to "off"');

  optimiseLater();
  // V8 would let the heap grow to several times the cache before it collects.
  setFlagsFromString('--heap-growing-percent=25');
  setFlagsFromString('--semi-space-growth-factor=1');
  const { mountPoint, allowOther } = options;
  const hidesFiles = isAccessible(mountPoint, constants.R_OK) && holdsFiles(mountPoint);
  if (hidesFiles) log.warn(`${mountPoint} holds files of its own, which are hidden until you unmount`);
  const guardsEntrances = !allowOther && process.getuid?.() === 0 && account.uid !== 0;
  const notifier = new Notifier();
  checkOutsideMount(mountPoint, 'cacheDir', options.cacheDir);
  if (options.writeBack) checkOutsideMount(mountPoint, 'stateDir', options.stateDir);
  const { cacheDir, diskCacheSize } = options;
  const diskCache = cacheDir === undefined ? undefined : new DiskCache(cacheDir, diskCacheSize, log);
  const isCovered = isWithin(realPathSoFar(options.stateDir), mountPoint);
  const state = new StateDirectory(options.stateDir, account, log, isCovered, toBytes(options.path));
  await state.tidy();
  const helper = options.watchEvents && options.readWrite ? new HelperProcess() : undefined;
  const memory =
    options.fallback.length > 0 ? openMemory(options.stateDir, endpointName(options), log) : undefined;
  const client = new Client(options, {
    pinStores: new PinStores(options, isSameRoot, isCovered, log),
    kernel: notifier,
    network: systemNetwork,
    log,
    account,
    guardsEntrances,
    diskCache,
    state,
    memory,
    helper,
    desktop: new Desktop(mountPoint, account, systemNetwork.clock),
  });
  const admission = { mountPoint, soleUser: guardsEntrances ? account.uid : undefined };
  const callers = new Callers(client.fileSystem, admission, systemNetwork.clock, log);
  const mountOptions = {
    mountPoint,
    // The addon takes no comma, space or the like in an option.
    source: /^[\w./-]*$/.test(options.path) ? sourceName(options) : endpointName(options),
    readOnly: !options.readWrite,
    allowOther: allowOther || guardsEntrances,
    checksAccess: allowOther,
    checksLinks: options.containSymlinks,
  };
  const { clock } = systemNetwork;
  const source = new MountStatusSource({ client, options, diskCache, state, hidesFiles, clock });
  const noteDelay = (reason: string): void => {
    const isFirst = source.starting === null;
    source.starting = reason;
    waitForServer?.onProblem(reason);
    if (isFirst) onDelay?.(source);
  };
  let onGone = (): void => undefined;
  let isStopped = false;
  const stopping = new Promise<void>((resolve) => (onGone = resolve));
  let kernelMount: KernelMount;
  try {
    helper?.prepare();
    await Promise.all([connect(client, options, waitForServer, noteDelay), diskCache?.open()]);
    if (!isCovered) source.surveyState(log);
    const servers = { fs: client.fileSystem, callers, responder: client.responder };
    kernelMount = new KernelMount(mountOptions, servers, notifier, log, onGone);
    await kernelMount.mount();
  } catch (error) {
    helper?.stop();
    await client.disconnect();
    throw error;
  }
  source.starting = null;
  helper?.onMounted(mountPoint, netfsMountAt(mountPoint)?.minor ?? 0);
  void stopping.then(() => helper?.stop());
  // Deferred, so that the caller does not wait for the spawn.
  setImmediate(startGuardian, mountPoint, log);
  return {
    status: () => source.status(),
    refreshStatus: () => source.refreshStatus(),
    setReadWrite(readWrite) {
      // The kernel's `ro` flag stays for the life of the mount.
      if (readWrite && !options.readWrite) return false;
      client.setOwnReadWrite(readWrite);
      return true;
    },
    stop() {
      isStopped = true;
      onGone();
    },
    ended: stopping.then(() =>
      endMount({ client, kernelMount, notifier, diskCache, log }, () =>
        isStopped ? 0 : options.timeout * 1000,
      ),
    ),
  };
}
