// Keeps a set of workers serving whatever is at the export's path. A worker serves one directory as
// one account for its whole life, so when either changes, all are replaced, as in a restart.
import { existsSync } from 'node:fs';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { type Account, findAccount } from '../platform/accounts';
import { asRoot, changeAccount, isRoot } from '../platform/credentials';
import { Failure } from '../platform/failure';
import { ALL_CHANGES } from '../platform/inotify';
import { fromBytes, toBytes } from '../platform/libc';
import type { Log } from '../platform/log';
import { type Devices, Registry } from './devices/registry';
import { SharedRegistry } from './devices/shared-registry';
import { devicesWithoutKey } from './devices/store';
import { introductionOf } from './introduction';
import { type Absence, Location, type Place, isSamePlace } from './location/location';
import { Lookout } from './location/lookout';
import { PathWatches } from './location/path-watches';
import type { ServerOptions } from './types';
import { type WorkerHost, WorkerProcess } from './worker-process';

const RETRY_START_MS = 2000;
/** The supervisor's account while the directory that would decide it is absent. */
const NOBODY = 65534;

export class WorkerPool {
  /** Empty while nothing is served. */
  workers: WorkerProcess[] = [];
  root: string;
  user = '';
  unavailable: string | null = null;
  readonly devices: Devices | undefined;
  private readonly lookout: Lookout;
  private readonly location: Location;
  private readonly startedAsRoot = isRoot();
  private readonly leaving = new Set<Promise<unknown>>();
  private place: Place | undefined;
  private nextWorker = 0;
  private nextRefresh: Promise<void> | undefined;
  private stopped = false;

  constructor(
    private readonly options: () => ServerOptions,
    private readonly log: Log,
  ) {
    const { root, user, key, deviceDirectory, cluster } = options();
    this.root = root;
    this.lookout = new Lookout(cluster === undefined);
    this.location = new Location(root, user, this.lookout.inotifyFd);
    if (deviceDirectory === undefined) return;
    if (!key) {
      if (existsSync(deviceDirectory)) log.error(devicesWithoutKey(deviceDirectory));
      return;
    }
    this.devices = new (cluster === undefined ? Registry : SharedRegistry)(deviceDirectory, {
      log,
      withStartingRights: (work) => this.withStartingRights(work),
      onChanged: (credentials) =>
        this.workers.forEach((worker) => worker.send({ type: 'credentials', credentials })),
    });
    // Devices have a lookout of their own, since a survey of the export may wait for its disk.
    void this.followDevices(this.devices, toBytes(deviceDirectory), new Lookout(cluster === undefined));
  }

  /** Throws a Failure unless the export is there or may come, with a disk or with the other machines of a cluster. */
  async firstSurvey(): Promise<Place | Absence> {
    const [found] = await Promise.all([this.location.survey(), this.devices?.ready]);
    if ('reason' in found && !found.awaitsDisk && this.options().cluster === undefined)
      throw new Failure(found.reason);
    return found;
  }

  async start(found: Place | Absence): Promise<void> {
    if ('reason' in found) {
      this.become(this.location.account ?? findAccount(NOBODY));
      this.serveNothing(found.reason);
    } else if (this.options().cluster === undefined) {
      await this.serve(found);
    } else {
      await this.serve(found).catch((error: unknown) => this.onFailureToServe(error));
    }
    void this.follow();
  }

  /** `route` names the worker that holds a returning client's session. */
  workerFor(route: number): WorkerProcess | undefined {
    return this.workers[route - 1] ?? this.workers[this.nextWorker++ % this.workers.length];
  }

  /** Connections that arrive together share one reading of the devices. */
  refreshDevices(): Promise<void> {
    return (this.nextRefresh ??= nextTurn().then(() => {
      this.nextRefresh = undefined;
      return this.devices?.refresh();
    }));
  }

  withStartingRights<T>(work: () => T): T {
    return this.startedAsRoot ? asRoot(work) : work();
  }

  async stop(): Promise<void> {
    this.stopped = true;
    this.dismiss();
    await Promise.all(this.leaving);
    // The workers have just reported their devices as seen.
    await this.devices?.finish?.();
  }

  private async follow(): Promise<void> {
    while (!this.stopped) {
      await this.lookout.untilDue(this.place !== undefined && this.location.isWatched);
      const found = await this.location.survey();
      if (this.stopped) return;
      if ('reason' in found) this.serveNothing(found.reason);
      else if (this.place && isSamePlace(this.place, found)) this.noteDisksBelow(this.place, found);
      else await this.moveTo(found);
    }
  }

  private async followDevices(devices: Devices, directory: string, lookout: Lookout): Promise<void> {
    const watches = new PathWatches(lookout.inotifyFd);
    const watch = (): unknown => watches.renew(() => watches.follow(directory, { atEnd: ALL_CHANGES }));
    for (;;) {
      await lookout.untilDue(watches.areComplete && devices.isSettled);
      if (this.stopped) return;
      // A cluster's directory may hang, and has no watches.
      if (lookout.inotifyFd !== undefined) this.withStartingRights(watch);
      await devices.refresh();
    }
  }

  private noteDisksBelow(place: Place, { disksBelow }: Place): void {
    if (place.disksBelow === disksBelow) return;
    place.disksBelow = disksBelow;
    for (const worker of this.workers) worker.send({ type: 'disksChanged' });
  }

  private async moveTo(place: Place): Promise<void> {
    try {
      await this.serve(place);
      if (this.place !== place) return;
      this.unavailable = null;
      this.log.info(`serving what is now at ${this.root}, as user ${this.user}`);
    } catch (error) {
      this.onFailureToServe(error);
      await sleep(RETRY_START_MS);
    }
  }

  private onFailureToServe(error: unknown): void {
    if (!(error instanceof Failure)) throw error;
    this.serveNothing(error.message);
  }

  private async serve(place: Place): Promise<void> {
    this.dismiss();
    this.become(place.account);
    this.place = place;
    this.root = fromBytes(place.realPath);
    const host = this.hostAt(place);
    this.workers = Array.from(
      { length: this.options().workers },
      (_, index) => new WorkerProcess(index + 1, host),
    );
    await Promise.all(this.workers.map((worker) => worker.start()));
  }

  private serveNothing(reason: string): void {
    this.dismiss();
    if (reason !== this.unavailable && !this.stopped) this.log.warn(reason);
    this.unavailable = reason;
  }

  /** Stops the workers without waiting for them: one may be stuck on the disk that has gone. */
  private dismiss(): void {
    const stopped = Promise.all(this.workers.map((worker) => worker.stop())).finally(() =>
      this.leaving.delete(stopped),
    );
    this.leaving.add(stopped);
    this.workers = [];
    this.place = undefined;
  }

  private become(account: Account): void {
    this.user = account.name;
    if (this.startedAsRoot && account.uid !== process.geteuid?.()) changeAccount(account);
  }

  private hostAt(place: Place): WorkerHost {
    const { realPath, rootIdentity, account } = place;
    return {
      log: this.log,
      devices: this.devices,
      settings: () => {
        const { readWrite, key } = this.options();
        const dropsRoot = this.startedAsRoot && account.uid !== 0;
        return {
          root: realPath,
          rootIdentity,
          introduction: introductionOf(this.options(), place),
          readWrite,
          key: key?.toString('hex'),
          credentials: this.devices?.credentials ?? [],
          account: dropsRoot ? account : undefined,
        };
      },
      withStartingRights: (work) => this.withStartingRights(work),
      onRootGone: () => {
        this.dismiss();
        // The directory may be back already, and its events spent.
        this.lookout.alert();
      },
    };
  }
}
