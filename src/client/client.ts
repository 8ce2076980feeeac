// Puts a client together, and passes the server's notices to its parts. The kernel, the network and time all
// come in from outside: mount.ts supplies the real ones, and test/simulation its own.
import { randomBytes } from 'node:crypto';
import { type Clock, sleep } from '../platform/clock';
import { toBytes } from '../platform/libc';
import type { Log } from '../platform/log';
import { returnFreeMemory } from '../platform/process';
import { FsError } from '../protocol/errors';
import type { Event } from '../protocol/events';
import { Feature, featureNames } from '../protocol/features';
import { LIMITS } from '../protocol/limits';
import type { Mode, NameUpdate, Welcome } from '../protocol/messages';
import type { Attr, Owner } from '../protocol/structs';
import { type DialError, type Network, featuresWantedBy } from '../transport/dial';
import type { Helper, Responder } from './replaying';
import { Cache, type Node } from './cache/cache';
import { Changes, rootOf } from './changes/changes';
import { type BlocksByKey, ServerBlocks } from './disk-cache/server-blocks';
import type { FileSystem } from './file-system';
import type { Origin, State } from './journal/journal';
import type { KernelCache, KernelProgress } from './kernel-cache';
import { IdMap, Operations } from './operations/operations';
import { type PinContext, type PinStores, Pins, type ServerFacts } from './pins/pins';
import { Reads } from './reads/reads';
import { Remote } from './remote/remote';
import type { KnownServerStore } from './session/server-matcher';
import { Session, type SessionListener } from './session/session';
import type { ClientOptions, HitCount, MountStatus, Waiting, WatchStatus } from './types';
import { WatchEvents } from './watch/watch';

const EARLIER_CLIENT_CHECK_MS = 50;
/** How long a mount with pins waits for its server before it starts without. */
const FIRST_MEETING_MS = 1000;

export interface Surroundings {
  kernel: KernelCache & KernelProgress;
  network: Network;
  log: Log;
  /** The local account that appears to own the files of the server's account. */
  account: Owner;
  /** Other users are turned away by this client, and not by the kernel. */
  guardsEntrances: boolean;
  diskCache: BlocksByKey | undefined;
  state: State;
  /** Undefined without `fallback`. */
  memory: KnownServerStore | undefined;
  /** Undefined if watchers are not told of changes. */
  helper: Helper | undefined;
  /** Without them, nothing can be pinned. */
  pinStores?: PinStores;
  /** Told of each new conflict and refused change, with its path from the export's root. */
  desktop?: { onConflict(path: string): void };
}

export class Client implements SessionListener {
  readonly diskCacheCounts: HitCount;
  private readonly session: Session;
  private readonly cache: Cache;
  private readonly remote: Remote;
  private readonly reads: Reads;
  private readonly changes: Changes;
  private readonly pins: Pins;
  private readonly pinStores: PinStores | undefined;
  private readonly clock: Clock;
  private readonly operations: Operations;
  private readonly watch: WatchEvents | undefined;
  private readonly ids: IdMap;
  private readonly log: Log;
  private readonly state: State;
  private serverReadWrite: boolean | undefined;
  private isReader = false;
  private serverRelease: string | null = null;
  private ownReadWrite: boolean;
  private delivered = 0;
  /** The `files` of the last server that introduced itself. */
  private files: string | undefined;
  private welcome: Welcome | undefined;
  /** The changes of earlier mounts have been delivered. */
  private hasStarted = false;
  private readonly madeAt: number;

  constructor(
    private readonly options: ClientOptions,
    {
      kernel,
      network,
      log,
      account,
      guardsEntrances,
      diskCache,
      state,
      memory,
      helper,
      desktop,
      pinStores,
    }: Surroundings,
  ) {
    const { clock } = network;
    const strict = options.consistency === 'strict';
    this.log = log;
    this.state = state;
    this.ownReadWrite = options.readWrite;
    this.ids = new IdMap(options, account);
    this.clock = clock;
    this.madeAt = clock.now();
    this.pinStores = pinStores;
    const hasPins = (): boolean => this.remote.standIn !== undefined;
    const patience = {
      timeoutMs: options.timeout * 1000,
      get goesOffline() {
        return options.offlineReads || hasPins();
      },
      get hasStandIn() {
        return hasPins();
      },
    };
    this.session = new Session(
      { ...options, memory, watchEvents: helper !== undefined },
      patience,
      this,
      network,
      log,
    );
    const { link } = this.session;
    const isOffline = options.offlineReads ? () => link.isOffline : undefined;
    const disk = diskCache && new ServerBlocks(diskCache, () => link.introduction?.files ?? options.server);
    this.diskCacheCounts = disk?.counts ?? { hits: 0, misses: 0 };
    this.cache = new Cache(
      {
        strict,
        guardsEntrances,
        isOffline,
        isPinned: (node) => this.remote.standIn?.covers(node) === true,
        disk,
        limitBytes: options.cacheSize,
        onMuchFreed: returnFreeMemory,
      },
      clock,
      kernel,
    );
    this.remote = new Remote(this.session, this.cache, toBytes(options.path));
    this.reads = new Reads(this.cache, this.remote, clock, disk, kernel);
    this.changes = new Changes(this.cache, this.remote, clock, log);
    this.changes.onRefusal = ({ path }) => desktop?.onConflict(path);
    const pinContext: PinContext = {
      cache: this.cache,
      remote: this.remote,
      changes: this.changes,
      clock,
      log,
      locks: () => this.operations.locks,
      isReader: () => this.isReader,
      randomBytes: (length) => randomBytes(length).toString('latin1'),
      rootOf: (attr) => this.originOf(attr).root,
      onReplaced: (isAffected) => this.onReplaced(isAffected),
      onHeld: (bytes) => diskCache?.reserve?.(bytes),
    };
    this.pins = new Pins(pinStores, pinContext, (pinned) => disk && (disk.pinned = pinned));
    this.operations = new Operations({
      pins: this.pins,
      cache: this.cache,
      remote: this.remote,
      reads: this.reads,
      changes: this.changes,
      ids: this.ids,
      owner: account.uid,
      drops: kernel,
      clock,
      kernelChecksAccess: options.allowOther,
      linksStayIn: options.containSymlinks ? toBytes(options.mountPoint) : undefined,
    });
    this.watch =
      helper &&
      new WatchEvents({
        cache: this.cache,
        remote: this.remote,
        reads: this.reads,
        kernel,
        helper,
        clock,
        log,
        show: (node) => this.operations.showOnce(node),
      });
  }

  get fileSystem(): FileSystem {
    return this.operations;
  }

  get responder(): Responder | undefined {
    return this.watch?.responder;
  }

  get watchStatus(): WatchStatus | undefined {
    return this.watch?.status;
  }

  get hasUnsentWrites(): boolean {
    return !this.changes.data.isIdle;
  }

  /** Tries once, or with `patience` until the server answers or refuses. Ends with the root ready to show. */
  async connect(patience?: Waiting, onDelay: (reason: string) => void = () => undefined): Promise<void> {
    const { link } = this.session;
    const { root } = this.cache;
    if (this.pinStores?.isInUse)
      onDelay(`waiting for an earlier client of ${this.options.mountPoint} to deliver its changes`);
    while (this.pinStores?.isInUse) await sleep(this.clock, EARLIER_CLIENT_CHECK_MS);
    const known = this.pins.resume();
    if (known) return this.startFromPins(known);
    const isFinal = ({ message, refused }: DialError): boolean => {
      if (!refused) patience?.onProblem(message);
      return refused;
    };
    if (patience) await link.connectPatiently(patience.signal, isFinal);
    else await link.connect(Math.min(Math.max(this.options.timeout * 1000, 2000), LIMITS.handshakeMs));
    await Promise.all([
      this.operations.attributes.refresh(root, 'kernel-knows'),
      this.reads.metadata.diskUsage(root),
    ]);
    if (root.attr.ino === 0n) throw new FsError('ENOTDIR');
    const origin = this.originOf(root.attr);
    // These files may have been pinned under another name of the server.
    if (this.pins.resume(origin.root)) this.changes.startEarly(this.state, origin);
    await this.startWithServer(origin, onDelay);
    await this.untilPinsAreShared();
    await this.operations.attributes.refresh(root, 'kernel-knows');
  }

  /** Whether the server is there, and still lacks what was changed in the pins. */
  get isDeliveringPins(): boolean {
    return this.pins.isDelivering;
  }

  get hasUndeliveredPins(): boolean {
    return this.pins.active?.held.store.hasChanges === true;
  }

  endPins(): Promise<void> {
    return this.pins.end();
  }

  /** The number of journalled changes that the server has not answered. */
  get backlog(): number {
    return this.changes.gateway.writeBack?.backlog.length ?? 0;
  }

  /** Returns how many changes were refused that `netfs sync` has not reported. */
  async endJournal(deadline: Promise<unknown>): Promise<number> {
    await this.changes.end(deadline);
    return this.changes.gateway.refusals?.unreportedOwn ?? 0;
  }

  /** Makes the kernel write out the pages that were changed through a mapping, which only it has. */
  startWritingOutMappings(): void {
    for (const { writable, node } of this.remote.files.all) if (writable) this.cache.kernel.dropPages(node);
  }

  /** Resolves when the server has answered every write so far. */
  drainWrites(): Promise<void> {
    return this.changes.data.drainAll();
  }

  disconnect(): Promise<void> {
    return this.session.link.end();
  }

  setOwnReadWrite(readWrite: boolean): void {
    this.ownReadWrite = readWrite;
    this.changes.setReadWrite(readWrite && this.serverReadWrite === true);
  }

  /** With `offlineReads` or pins, while the server is away: the clock's time when it was last heard. */
  get offlineSince(): number | undefined {
    const { link } = this.session;
    return link.isOffline ? link.lastHeard : link.isAway ? this.madeAt : undefined;
  }

  checkLink(): Promise<void> {
    return this.session.link.check();
  }

  /** Notices the kept copies that the user has removed, for the next `status`. */
  async refreshConflicts(): Promise<void> {
    await this.changes.refusals?.refresh();
  }

  status(): Omit<
    MountStatus,
    'offlineSince' | 'diskCache' | 'watchEvents' | 'hidesFiles' | 'starting' | 'state'
  > {
    const { server, port, path, mountPoint, key, writeBack } = this.options;
    const { link, requests, features, holdUp } = this.session;
    const { metadata, data } = this.reads.counts;
    return {
      server,
      port,
      address: link.address,
      serverRelease: this.serverRelease,
      cluster: link.introduction?.cluster || null,
      path,
      mountPoint,
      readWrite: this.changes.readWrite,
      readOnlyDevice: this.isReader,
      encrypted: key !== undefined,
      compressed: this.session.has(Feature.compression),
      link: link.connected && link.problem === null ? 'connected' : 'reconnecting',
      linkProblem: link.problem ?? holdUp,
      missingFeatures: featureNames(
        featuresWantedBy(this.options) &
          ~features &
          ~(writeBack ? 0 : Feature.writeBack | Feature.pipelining) &
          ~(this.options.cacheDir === undefined ? Feature.pinnedDirectories : 0),
      ),
      roundTripMs: link.roundTripMs,
      reconnects: link.reconnects,
      requests,
      ...link.traffic,
      openFiles: this.remote.files.all.length,
      cache: { ...this.cache.usage, metadata: { ...metadata }, data: { ...data } },
      writeBack: this.writeBackStatus(),
      pinning: this.pins.status,
      conflicts: this.changes.refusals?.unresolved ?? 0,
    };
  }

  onNewSession(welcome: Welcome, mayHaveLostData: boolean): void {
    if (this.welcome) this.log.info('the server no longer has the session; opening files again');
    this.welcome = welcome;
    this.serverRelease = welcome.release;
    this.ids.setServer(welcome);
    this.onMode(welcome);
    this.onReset();
    this.operations.locks.loseAll();
    if (mayHaveLostData) this.changes.data.failUnsyncedWrites();
    this.remote.reopenAll();
    const { files = this.files } = this.session.link.introduction ?? {};
    this.changes.onNewSession(welcome, this.files !== undefined && files !== this.files ? files : undefined);
    this.files = files;
    if (this.hasStarted) this.pins.onSession(welcome);
    // Claim the ledger now, so that the first change does not wait for it.
    if (this.changes.readWrite) this.session.ledgerClaim.ensure();
  }

  onConnected(): void {
    this.remote.onConnected();
    this.pins.active?.onConnected();
  }

  onChanges(changes: NameUpdate[]): void {
    for (const change of changes) {
      if (this.pins.active?.onNotice(change)) continue;
      this.cache.notices.apply(change);
      this.watch?.onChange(change);
      if (this.mayReplaceRoot(change)) this.onReset();
    }
  }

  onEvents(events: Event[]): void {
    const { active } = this.pins;
    this.watch?.onEvents(active ? events.filter(({ dir }) => !active.hides(dir.ino)) : events);
  }

  onReset(): void {
    this.onReplaced();
    this.pins.active?.onMissedChanges();
  }

  onLocksLost(handles: number[]): void {
    this.log.warn(
      "others may have held locks of this mount, so those descriptors now fail. The server's log says why",
    );
    this.operations.locks.loseThrough(handles);
    this.pins.active?.onLocksLost();
  }

  onOffline(): void {
    this.pins.active?.takeOver();
  }

  onMode({ readWrite, isReader = false }: Mode): void {
    this.isReader = isReader;
    if (this.serverReadWrite === !readWrite)
      this.log.info(`the server is now ${readWrite ? 'read-write' : 'read-only'}`);
    this.serverReadWrite = readWrite;
    this.setOwnReadWrite(this.ownReadWrite);
    this.pins.active?.onMode(readWrite);
  }

  private onReplaced(isAffected?: (node: Node) => boolean): void {
    this.cache.notices.invalidateEverything(isAffected);
    this.watch?.onMissedChanges();
  }

  private originOf({ ino, generation, btime }: Attr): Origin {
    const { server, port, mountPoint } = this.options;
    const directory = [ino, generation, btime?.seconds, btime?.nanoseconds].join(':');
    return { server, port, mountPoint, root: rootOf(directory, this.files) };
  }

  private async startWithServer(origin: Origin, onDelay: (reason: string) => void): Promise<void> {
    const { state, files, options } = this;
    const { client } = this.session.ledgerClaim;
    const writesBack = options.writeBack && options.readWrite;
    await this.changes.startWith({ state, origin, client, files, writesBack, onDelay });
    this.hasStarted = true;
    if (this.welcome) this.pins.onSession(this.welcome);
  }

  /** Takes the server to be as it last was, and meets it in the background. If it answers at once, it is waited for. */
  private async startFromPins({ root, account, readWrite, features }: ServerFacts): Promise<void> {
    const { session, clock, log } = this;
    const { server, port, mountPoint } = this.options;
    session.features = features;
    this.ids.setServer(account);
    this.onMode({ readWrite, isReader: false });
    this.changes.startEarly(this.state, { server, port, mountPoint, root });
    const meet = async (onFailure: () => void): Promise<void> => {
      await session.link.connectInTheEnd(onFailure);
      let attr: Attr | undefined;
      while (!(attr = await this.remote.describeRoot({ patient: true }).catch(() => undefined)))
        await sleep(clock, LIMITS.heartbeatMs);
      await this.startWithServer(this.originOf(attr), () => undefined);
      await this.untilPinsAreShared();
    };
    await new Promise<void>((resolve) => {
      clock.setTimeout(resolve, FIRST_MEETING_MS).unref();
      meet(resolve).then(resolve, (error: Error) => error.name === 'AbortError' || log.error(error.message));
    });
  }

  /** With nothing to deliver, a new mount shows the server's files from its first moment. */
  private async untilPinsAreShared(): Promise<void> {
    const { active } = this.pins;
    const endsAt = this.clock.now() + FIRST_MEETING_MS;
    const isDone = (): boolean =>
      !active?.standIn.isInCharge || active.held.store.hasChanges || this.clock.now() > endsAt;
    await this.changes.until(isDone).catch(() => undefined);
  }

  /** With `path`, the mount's root is whichever directory is there now. */
  private mayReplaceRoot({ dirIno, name, attr }: NameUpdate): boolean {
    const { rootPath } = this.remote;
    const isItsName = name !== '' && (rootPath === name || rootPath.endsWith(`/${name}`));
    return isItsName && attr?.ino !== this.cache.root.attr.ino && !this.cache.knows(dirIno);
  }

  private writeBackStatus(): MountStatus['writeBack'] {
    const { writeBack, refusals } = this.changes.gateway;
    if (!refusals) return null;
    const { length: changes = 0, bytes = 0, settled = 0 } = this.changes.backlog ?? {};
    if (writeBack?.hasReportedAll) this.delivered = settled;
    const { delivered } = this;
    const { count: refused, unreported, latest } = refusals;
    return {
      stateDir: this.state.path,
      changes,
      bytes,
      delivered,
      refused,
      unreported,
      refusals: [...latest],
      problem: this.changes.writeBackProblem,
    };
  }
}
