// This folder owns pinned directories. While the server is there it stays in charge, and the pin store follows it. While
// it is away the store stands in for it. Afterwards the two are merged, and the difference is delivered.
//
// The trade-off: the store keeps results and not calls. So its size is that of the files, and the server gets each only
// once. But the server skips the states in between, and two changes to one file are a conflict even if both append.
import { Failure } from '../../platform/failure';
import { fromBytes } from '../../platform/libc';
import { Feature } from '../../protocol/features';
import type { Welcome } from '../../protocol/messages';
import type { Node } from '../cache/cache';
import type { PinnedData } from '../disk-cache/server-blocks';
import { NO_BLOCKS, type Pin, type ServerFacts, State, StoreFailure } from '../pin-store/pin-store';
import type { HeldStore, PinStores } from '../pin-store/stores';
import type { PinStatus, PinsStatus } from '../types';
import { AHEAD_BIAS_MS } from './facts';
import { isBelow } from './layout';
import { type PinContext, Pinned } from './pinned';
import { lasting } from './server-tree';

export type { PinContext, PinStores, ServerFacts };

/** A new pin may take a scan to find its directory, and one more after that has been merged. */
const SCANS_TO_FIND = 3;
const NO_USAGE = { blockSize: 4096, blocks: 0, blocksFree: 0, blocksAvailable: 0, files: 0, filesFree: 0 };

const AWAY = 'the server is away: try again when it is back';

function discardStore(held: HeldStore): void {
  held.close();
  held.unlink();
}

export class Pins {
  /** Undefined while the mount has no pins. */
  active: Pinned | undefined;
  private welcome: Welcome | undefined;
  private lastRequest: Promise<unknown> = Promise.resolve();

  /** Without `stores`, nothing can be pinned. `serveFrom` passes the pins' data to the block store. */
  constructor(
    private readonly stores: PinStores | undefined,
    private readonly context: PinContext,
    private readonly serveFrom: (data: PinnedData | undefined) => void,
  ) {}

  /** Whether the server lacks changes, and is there to take them. */
  get isDelivering(): boolean {
    const { active } = this;
    return (
      !!active?.standIn.isInCharge &&
      this.context.remote.link.connected &&
      this.problem === null &&
      active.held.store.hasChanges
    );
  }

  /**
   * Takes up the pins that an earlier mount has left: for this address or, with `root`, for those files. The store is in
   * charge at first. Returns what it knows of its server.
   */
  resume(root?: string): ServerFacts | undefined {
    const held = this.active ? undefined : this.stores?.claim(root);
    const known = held?.store.server;
    // Its client was killed as it made the store.
    if (held && !known) discardStore(held);
    if (held && known) this.activate(held, known).takeOver();
    return known;
  }

  /** Call it once earlier journals are delivered, and for each new session after that. */
  onSession(welcome: Welcome): void {
    this.welcome = welcome;
    this.active?.onSession(welcome);
  }

  /** Resolves once all of the directory's names are known, and its data is known to fit. A Failure says why not. */
  add(dir: Node): Promise<number> {
    return this.inTurn(async () => {
      const path = await this.pathToPin(dir);
      if (this.active?.standIn.hasOtherFiles) await this.discard();
      const active = this.active ?? (await this.begin());
      const { layout, room, held, reconciler } = active;
      const { store } = held;
      const around = layout.pins.find((pin) => isBelow(path, pin.path));
      if (around) return around.id;
      const earlier = layout.pins;
      const pin = { id: 0, path, file: 0, wasComplete: false };
      this.rearrange(active, () => {
        pin.id = store.newPinId();
        room.onTrial.add(pin.id);
        store.savePin(pin);
      });
      try {
        const { scans } = reconciler;
        const isFound = (): boolean => layout.pins.some(({ id, file }) => id === pin.id && file !== 0);
        await this.until(() => {
          if (reconciler.isIdle) reconciler.wake(0);
          return reconciler.scans >= scans + (isFound() ? 2 : 1 + SCANS_TO_FIND) || this.problem !== null;
        });
        const problem =
          this.problem ?? room.problem ?? (isFound() ? null : 'the server has no such directory');
        if (problem !== null) throw new Failure(problem);
        return pin.id;
      } catch (error) {
        await this.rearrangeTo(active, earlier);
        throw error;
      } finally {
        room.onTrial.delete(pin.id);
        reconciler.wake(0);
      }
    });
  }

  remove(id: number): Promise<number> {
    return this.inTurn(async () => {
      const { active } = this;
      const pins = active?.layout.pins ?? [];
      const pin = pins.find((each) => each.id === id);
      if (!active || !pin) throw new Failure('it is not pinned. See netfs pin');
      if (active.held.store.hasChangesIn(pin.id))
        throw new Failure('it holds changes that the server lacks: run netfs sync once the server is there');
      await this.rearrangeTo(
        active,
        pins.filter((each) => each !== pin),
      );
      return id;
    });
  }

  onUsed(): void {
    this.active?.upkeep.onUsed();
  }

  /** Resolves once the server has what was changed without it. Fails like any call if the server is away. */
  async untilDelivered(): Promise<void> {
    const isDone = (): boolean =>
      !this.active?.standIn.isInCharge ||
      (!this.context.remote.link.connected && !this.active.held.store.hasChanges);
    await this.context.changes.until(
      () => isDone() || (this.active?.refusal !== null && !this.active?.held.store.hasChanges),
    );
  }

  get status(): PinsStatus | null {
    const { active } = this;
    if (!active) return null;
    active.upkeep.checkCacheDirectory();
    const { standIn, held, delivery, layout } = active;
    const undelivered = standIn.isInCharge ? held.store.undelivered : { files: 0, bytes: 0 };
    return {
      pins: layout.pins.map((pin) => this.statusOf(active, pin)),
      store: held.path,
      isLocal: standIn.isInCharge,
      undelivered,
      delivered: { ...delivery.sent },
      problem: this.problem ?? active.storeProblem ?? active.room.problem,
    };
  }

  async end(): Promise<void> {
    const { active } = this;
    await active?.end();
    active?.held.close();
  }

  private get problem(): string | null {
    const { active } = this;
    return active && this.context.remote.link.connected
      ? (active.refusal ?? active.reconciler.problem)
      : null;
  }

  private statusOf(active: Pinned, pin: Pin): PinStatus {
    const { held, housekeeping, follower, reconciler, isGreeted } = active;
    const { files, names } = held.store;
    const totals = files.totalsOf(pin.id);
    const isBehind = files.hasAny('wanted') || files.hasAny('arrived') || names.hasChanges('theirs');
    const isChecked = isGreeted && follower.isUpToDate && reconciler.scans > 0;
    const problems = [
      pin.file === 0 && isChecked && 'the server has no directory there',
      totals.unreadable > 0 && `the server may not read ${totals.unreadable} of its files and directories`,
      follower.unwatched.size > 0 &&
        'the server cannot watch all of its directories, so some changes come late: raise fs.inotify.max_user_watches there',
    ];
    return {
      id: pin.id,
      path: fromBytes(pin.path),
      complete: active.isWhole(pin) && !housekeeping.isAuditing && !held.store.databases.cache.isRemoved,
      current: this.context.remote.link.connected && isChecked && !isBehind,
      files: totals.files,
      bytes: totals.bytes,
      missingFiles: totals.lackingFiles,
      missingBytes: totals.lackingBytes,
      problem: problems.filter(Boolean).join('; ') || null,
    };
  }

  private inTurn<T>(request: () => Promise<T>): Promise<T> {
    const done = this.lastRequest.then(request).catch((error: unknown) => {
      if (!(error instanceof StoreFailure)) throw error;
      throw new Failure(
        this.active?.room.describe(error) ?? `cannot store the pins (${error.reason}): make room in stateDir`,
      );
    });
    this.lastRequest = done.catch(() => undefined);
    return done;
  }

  private until(isReached: () => boolean): Promise<void> {
    return this.context.changes.until(isReached).catch(() => {
      throw new Failure(AWAY);
    });
  }

  private async pathToPin(dir: Node): Promise<string> {
    const { remote, changes } = this.context;
    const problem = this.stores ? this.stores.problem : 'this mount cannot keep pins';
    if (problem) throw new Failure(problem);
    if (!dir.directory) throw new Failure('it is not a directory');
    const { path } = dir;
    if (path === undefined) throw new Failure('it has been removed');
    if (this.active?.layout.pins.some((pin) => isBelow(path, pin.path)) && !this.active.standIn.hasOtherFiles)
      return path;
    if (!remote.link.connected) throw new Failure(AWAY);
    if (!remote.has(Feature.pinnedDirectories) || !remote.has(Feature.writeBack))
      throw new Failure('the server lacks what pins need: upgrade it');
    await changes.gateway.catchUp();
    await this.until(
      () => this.welcome !== undefined && (!this.active?.standIn.isInCharge || this.problem !== null),
    );
    if (this.active?.standIn.isInCharge)
      throw new Failure(`earlier changes are still to be delivered: ${this.problem}`);
    return path;
  }

  private async begin(): Promise<Pinned> {
    const { remote, rootOf } = this.context;
    const attr = await remote.describeRoot();
    const { stores, welcome } = this;
    if (!stores || !welcome) throw new Failure(AWAY);
    const { uid, gid, readWrite, features } = welcome;
    const known = {
      root: rootOf(attr),
      account: { uid, gid },
      readWrite,
      features,
      aheadMs: AHEAD_BIAS_MS,
      usage: NO_USAGE,
    };
    const held = stores.create(known.root);
    const { store } = held;
    try {
      store.transactions.now(() => {
        store.files.add(0, State.lacking, { attr: lasting(attr), sum: NO_BLOCKS, xattrs: [] }, true);
        store.server = known;
      });
    } catch (error) {
      discardStore(held);
      throw error;
    }
    const active = this.activate(held, known);
    active.onSession(welcome);
    return active;
  }

  private activate(held: HeldStore, known: ServerFacts): Pinned {
    const active = (this.active = new Pinned(held, known, this.context));
    this.context.remote.standIn = active.standIn;
    this.serveFrom(active.blocks);
    return active;
  }

  private rearrange(active: Pinned, change: () => void): void {
    active.held.store.transactions.now(() => {
      change();
      active.layout.arrange();
    });
    active.onRearranged();
  }

  private async rearrangeTo(active: Pinned, pins: Pin[]): Promise<void> {
    const { store } = active.held;
    if (pins.length === 0 && !store.hasChanges) return this.discard();
    this.rearrange(active, () => {
      for (const pin of store.pins) store.removePin(pin);
      for (const pin of pins) store.savePin(pin);
    });
    this.context.onReplaced(() => true);
  }

  private async discard(): Promise<void> {
    const { active, context } = this;
    if (!active) return;
    if (active.held.store.hasChanges)
      throw new Failure(active.refusal ?? 'the pins hold changes that the server lacks');
    this.active = context.remote.standIn = undefined;
    this.serveFrom(undefined);
    // A step that is waiting for the server still has the store open.
    const released = active.release().then(() => active.held.close());
    if (context.remote.link.connected) await released;
    active.held.unlink();
    context.onHeld(0);
  }
}
