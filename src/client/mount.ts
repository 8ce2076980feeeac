// This folder is the client, and this file runs one on the real kernel, network and clock.
// A call goes one way down: fuse, callers, file-system.ts, operations, reads or changes, remote, session.
//
// The trade-off: a stop waits only a few seconds for a server that is away, and then reports what was left unsent.
import { constants, existsSync, realpathSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { callerAccount, findAccount } from '../platform/accounts';
import { Failure } from '../platform/failure';
import type { Log } from '../platform/log';
import { isWithin } from '../platform/mount-table';
import { findZstd } from '../platform/zstd';
import { FsError } from '../protocol/errors';
import { DialError, endpointName, sourceName, systemNetwork } from '../transport/dial';
import { Callers } from './callers/callers';
import { Client } from './client';
import { DiskCache } from './disk-cache/disk-cache';
import { endMount } from './ending';
import { fuseProblem, isAccessible } from './fuse/environment';
import { startGuardian } from './fuse/guardian';
import { KernelMount } from './fuse/kernel-mount';
import { holdsFiles, netfsMountAt, prepareMountPoint } from './fuse/mount-point';
import { Notifier } from './fuse/notifier';
import { StateDirectory } from './journal/state-directory';
import { openMemory } from './known-server';
import type { ClientOptions, MountStatus, RunningClient, Waiting, WatchStatus } from './types';
import { HelperProcess } from './watch-helper/helper-process';

async function connect(client: Client, options: ClientOptions, patience?: Waiting): Promise<void> {
  try {
    await client.connect(patience);
  } catch (error) {
    if (error instanceof DialError) throw new Failure(error.message);
    if (!(error instanceof FsError)) throw error;
    const [server, { path }, { code }] = [endpointName(options), options, error];
    if (path === '' || code === 'EIO')
      throw new Failure(`${server} cannot show its directory (${code}): see the server's log`);
    throw new Failure(
      `${server} has no directory ${path} in its export (${code}): give the path from the export's root, without symlinks`,
    );
  }
}

function checkOutsideMount(options: ClientOptions, key: 'cacheDir' | 'stateDir'): void {
  const path = options[key];
  if (path !== undefined && isWithin(realPathSoFar(path), options.mountPoint))
    throw new Failure(`${key} ${path} is inside the mount: choose a directory on a local disk`, 'usage');
}

/** Follows the symlinks in as much of the path as exists. */
function realPathSoFar(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(realPathSoFar(dirname(path)), basename(path));
}

/** The kernel refuses some of the helper's calls by itself. */
function watchStatusOf({ watchStatus }: Client, options: ClientOptions): WatchStatus | null {
  if (!options.watchEvents) return null;
  if (!watchStatus) {
    const problem = "they need this mount's own readWrite: turn it on, and rely on the server's switch";
    return { problem, watched: 0, polled: 0, told: 0, failed: 0 };
  }
  const isChecked = options.allowOther && process.geteuid?.() !== 0;
  const partial = 'with allowOther, only changes that you could make here are told: mount as root';
  return { ...watchStatus, problem: watchStatus.problem ?? (isChecked ? partial : null) };
}

function statusOf(
  client: Client,
  options: ClientOptions,
  diskCache: DiskCache | undefined,
): Omit<MountStatus, 'hidesFiles'> {
  const { offlineSince } = client;
  const awayMs = offlineSince === undefined ? undefined : systemNetwork.clock.now() - offlineSince;
  return {
    ...client.status(),
    offlineSince: awayMs === undefined ? null : new Date(Date.now() - awayMs).toISOString(),
    diskCache: diskCache ? { ...diskCache.status, ...client.diskCacheCounts } : null,
    watchEvents: watchStatusOf(client, options),
  };
}

export async function mountClient(
  given: ClientOptions,
  log: Log,
  waitForServer?: Waiting,
): Promise<RunningClient> {
  const account = given.user === undefined ? callerAccount() : findAccount(given.user);
  const options = { ...given, mountPoint: await prepareMountPoint(given.mountPoint) };
  const problem = fuseProblem(options.allowOther);
  if (problem) throw new Failure(problem);

  if (options.compression === 'auto' && !findZstd())
    log.warn('nothing is compressed, since libzstd is missing: install it, or set compression to "off"');

  // V8 would let the heap grow to several times the cache before it collects.
  setFlagsFromString('--heap-growing-percent=25');
  setFlagsFromString('--semi-space-growth-factor=1');
  const { mountPoint, allowOther } = options;
  const hidesFiles = isAccessible(mountPoint, constants.R_OK) && holdsFiles(mountPoint);
  if (hidesFiles) log.warn(`${mountPoint} holds files of its own, which are hidden until you unmount`);
  const guardsEntrances = !allowOther && process.getuid?.() === 0 && account.uid !== 0;
  const notifier = new Notifier();
  checkOutsideMount(options, 'cacheDir');
  if (options.writeBack) checkOutsideMount(options, 'stateDir');
  const { cacheDir, diskCacheSize } = options;
  const diskCache = cacheDir === undefined ? undefined : new DiskCache(cacheDir, diskCacheSize, log);
  const state = new StateDirectory(options.stateDir, account, log);
  const helper = options.watchEvents && options.readWrite ? new HelperProcess() : undefined;
  const memory =
    options.fallback.length > 0 ? await openMemory(options.stateDir, endpointName(options), log) : undefined;
  const client = new Client(options, {
    kernel: notifier,
    network: systemNetwork,
    log,
    account,
    guardsEntrances,
    diskCache,
    state,
    memory,
    helper,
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
  let onGone = (): void => undefined;
  let isStopped = false;
  const stopping = new Promise<void>((resolve) => (onGone = resolve));
  let kernelMount: KernelMount;
  try {
    await Promise.all([connect(client, options, waitForServer), diskCache?.open()]);
    const servers = { fs: client.fileSystem, callers, stage: client.stage };
    kernelMount = new KernelMount(mountOptions, servers, notifier, log, onGone);
    await kernelMount.mount();
  } catch (error) {
    await client.disconnect();
    throw error;
  }
  helper?.onMounted(mountPoint, netfsMountAt(mountPoint)?.minor ?? 0);
  void stopping.then(() => helper?.stop());
  // Later, so that the caller does not wait for it.
  setImmediate(startGuardian, mountPoint, log);
  return {
    status: () => ({ ...statusOf(client, options, diskCache), hidesFiles }),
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
      endMount({ client, kernelMount, notifier, diskCache }, () => (isStopped ? 0 : options.timeout * 1000)),
    ),
  };
}
