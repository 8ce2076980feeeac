// A mount's pins, once it has any. This puts their parts together, and switches between the server and the store.
import type { Clock } from '../../platform/clock';
import type { Log } from '../../platform/log';
import { Feature } from '../../protocol/features';
import { hasSameIdentity } from '../../protocol/identity';
import type { NameUpdate, Welcome } from '../../protocol/messages';
import type { Attr } from '../../protocol/structs';
import type { Cache, Node } from '../cache/cache';
import { type Changes, isOtherPartOfExport, isSameRoot } from '../changes/changes';
import { ROOT, type ServerFacts, type StoreFailure, type StoredFile } from '../pin-store/pin-store';
import type { HeldStore } from '../pin-store/stores';
import type { Remote } from '../remote/remote';
import { describe } from './answers';
import { Courier } from './courier';
import { Delivery } from './delivery';
import { Descriptors, type HeldLocks } from './descriptors';
import { Downloads } from './downloads';
import { AHEAD_BIAS_MS, Facts } from './facts';
import { Setback } from './failures';
import { Follower } from './follower';
import { Housekeeping } from './housekeeping';
import { Layout } from './layout';
import { Merge } from './merge';
import { Mirror } from './mirror';
import { Pace } from './pace';
import { PinnedBlocks } from './pinned-blocks';
import { Receipts } from './receipts';
import { Reconciler } from './reconciler';
import { Room } from './room';
import { ServerTree, type TreeListener } from './server-tree';
import { StoreStandIn } from './stand-in';
import { TemporaryNames } from './temporary-names';
import { Upkeep } from './upkeep';

/** A round of staging carries this many windows of the link. */
const ROUND_WINDOWS = 8;
/** A program that has written to a file this recently is given time to finish it. */
const WRITING_MS = 1000;

export interface PinContext {
  cache: Cache;
  remote: Remote;
  changes: Changes;
  clock: Clock;
  log: Log;
  locks: () => HeldLocks;
  isReader: () => boolean;
  randomBytes: (length: number) => string;
  /** Identifies the mount's root on this session's server, as a journal's header does. */
  rootOf: (attr: Attr) => string;
  /** The cache, the kernel and file watchers must look at these nodes again. */
  onReplaced: (isAffected: (node: Node) => boolean) => void;
  /** The pins take that much of `diskCacheSize`. */
  onHeld: (bytes: number) => void;
}

export class Pinned {
  readonly standIn: StoreStandIn;
  readonly blocks: PinnedBlocks;
  readonly layout: Layout;
  readonly room: Room;
  readonly follower: Follower;
  readonly reconciler: Reconciler;
  readonly housekeeping: Housekeeping;
  readonly facts: Facts;
  readonly upkeep: Upkeep;
  delivery: Delivery;
  /** Why the pins leave this session's server alone. */
  refusal: string | null = null;
  /** The last failure to store a program's change. */
  storeProblem: string | null = null;
  /** Undefined until the mount has started with its server. */
  private welcome: Welcome | undefined;
  private greeted: Welcome | undefined;
  private readonly descriptors: Descriptors;
  private readonly courier: Courier;
  private readonly newDelivery: () => Delivery;

  constructor(
    readonly held: HeldStore,
    known: ServerFacts,
    private readonly context: PinContext,
  ) {
    const { store, id, places } = held;
    const { cache, remote, changes, clock, log, locks, randomBytes } = context;
    const { link } = remote;
    const treeListener: TreeListener = {
      onDirectoryFound: (dir, hasChanged) => follower.visit(dir, hasChanged),
      onIdentified: (before, now) => this.onIdentified(before, now),
    };
    const facts = (this.facts = new Facts(store, clock, known, () => cache.inodes.latestChange));
    const layout = (this.layout = new Layout(store));
    const room = (this.room = new Room(store, layout, places));
    const tree = new ServerTree(store, remote.rootPath, treeListener);
    const temporaries = new TemporaryNames(id, Math.floor(clock.wallMs()) * 1000);
    const follower = (this.follower = new Follower(store, tree, temporaries, remote));
    const descriptors = (this.descriptors = new Descriptors(store, cache, remote, locks));
    layout.listener = { onFollowed: (dir) => follower.visit(dir), onReleased: (dir) => follower.forget(dir) };
    const housekeeping = (this.housekeeping = new Housekeeping({
      store,
      clock,
      isOpen: (file) => descriptors.isOpen(file),
      mayMoveData: () => !standIn.isInCharge && room.hasRoomFor(0),
      onDirectoryGone: (dir) => {
        follower.forget(dir);
        if (!follower.isUpToDate) this.reconciler.wake();
      },
      onDataMissing: () => this.reconciler.wake(),
    }));
    const mirror = new Mirror({
      store,
      layout,
      tree,
      facts,
      isReady: () => this.isGreeted,
      hasRoomFor: (bytes) => room.hasRoomFor(bytes),
      onMirrored: () => this.upkeep.commitSoon(),
    });
    const onMissing = (file: StoredFile): void => this.upkeep.safely(() => housekeeping.onMissing(file));
    const standIn: StoreStandIn = (this.standIn = new StoreStandIn({
      store,
      layout,
      facts,
      mirror,
      descriptors,
      cache,
      link,
      makeRoom: () => housekeeping.collectAll(),
      onChanged: () => this.onChangedHere(),
      onStoreFailure: (failure) => this.onStoreFailure(failure),
      onResumed: () => changes.wakeWaiting(),
      onMissing,
    }));
    this.blocks = new PinnedBlocks(store, standIn, onMissing);
    const bootId = (): string => this.welcome?.bootId ?? '';
    const receipts = new Receipts(store, tree, treeListener);
    const courier = (this.courier = new Courier({
      store,
      tree,
      follower,
      receipts,
      remote,
      changes,
      bootId,
      randomBytes,
    }));
    this.newDelivery = () =>
      new Delivery({
        store,
        tree,
        follower,
        courier,
        temporaries,
        remote,
        clock,
        bootId,
        account: () => facts.known.account,
        roundBytes: () => ROUND_WINDOWS * changes.windowBytes,
        catchUp: () => this.reconciler.catchUp(),
        giveUp: (name, reason) => this.reconciler.giveUp(name, reason),
        isBeingWritten: (file) =>
          !standIn.isPaused && !this.reconciler.isHurried && this.isBeingWritten(file),
        releaseLocks: (file) => descriptors.releaseOnServer(file),
      });
    this.delivery = this.newDelivery();
    const isAwaited = (): boolean => standIn.isInCharge || layout.pins.some((pin) => !pin.wasComplete);
    this.reconciler = new Reconciler({
      store,
      layout,
      follower,
      downloads: new Downloads(store, tree, follower, remote, new Pace(link, clock, isAwaited), clock),
      merge: new Merge(store, layout, remote.rootPath, {
        keep: (conflict) => changes.addConflict(conflict),
        onLost: (file) => descriptors.onLost(file),
        onRewritten: (file) => standIn.isInCharge && descriptors.onRewritten(file),
      }),
      courier,
      delivery: () => this.delivery,
      standIn,
      room,
      link,
      clock,
      log,
      greet: () => this.greet(),
      isReader: context.isReader,
      handBack: () => this.handBack(),
      onMerged: () => this.onReplaced(),
      onIdle: () => this.onIdle(),
    });
    if (!store.transactions.now(() => store.takeSeal())) housekeeping.startAudit();
    this.upkeep = new Upkeep({
      held,
      facts,
      follower,
      housekeeping,
      reconciler: this.reconciler,
      room,
      standIn,
      link,
      clock,
      log,
      isGreeted: () => this.isGreeted,
      onStoreFailure: (failure) => this.onStoreFailure(failure),
    });
  }

  /** Whether this session's server is known to have the pinned files. */
  get isGreeted(): boolean {
    return this.greeted !== undefined && this.greeted === this.welcome && this.refusal === null;
  }

  /** The store answers for the pins from now on, beginning with the changes that the server has not answered. */
  takeOver(): void {
    const { standIn, held } = this;
    const { cache, changes } = this.context;
    standIn.resume('delivery');
    this.courier.onAbsence();
    if (standIn.isInCharge) return;
    const isAffected = (node: Node): boolean => standIn.hasOtherFiles || standIn.covers(node);
    const root = held.store.files.get(ROOT);
    standIn.isInCharge = true;
    if (!hasSameIdentity(cache.root.attr, root.mine.attr))
      cache.recordAttributes(cache.root, describe(root), 'tell-kernel');
    changes.handOverBacklog();
    this.descriptors.takeOver((node) => standIn.covers(node));
    cache.notices.invalidateEverything(isAffected);
    changes.handOverWaiting();
  }

  onSession(welcome: Welcome): void {
    this.welcome = welcome;
    this.descriptors.onNewSession();
    this.courier.onAbsence();
    this.onConnected();
  }

  onLocksLost(): void {
    this.descriptors.onNewSession();
  }

  onConnected(): void {
    this.reconciler.wake(0);
  }

  onMissedChanges(): void {
    this.follower.restart();
    this.reconciler.wake();
  }

  onMode(readWrite: boolean): void {
    if (this.isGreeted) this.upkeep.safely(() => this.facts.update({ readWrite }));
    this.reconciler.wake();
  }

  /** Returns whether the cache must not hear of it, because it shows the store's tree there. */
  onNotice(change: NameUpdate): boolean {
    if (this.isGreeted && this.upkeep.safely(() => this.follower.onChange(change))) this.reconciler.wake();
    return this.hides(change.dirIno);
  }

  hides(dirIno: bigint): boolean {
    const { standIn, held } = this;
    if (!standIn.isInCharge) return false;
    return standIn.hasOtherFiles || (held.store.files.withIno(dirIno)?.pin ?? 0) !== 0;
  }

  /** Runs the chores and the reconciler again after the pins have changed. */
  onRearranged(): void {
    this.upkeep.hasChores = true;
    this.reconciler.wake(0);
  }

  /** Leaves the store as the next client should find it. */
  async end(): Promise<void> {
    const { store } = this.held;
    this.upkeep.stop();
    void this.reconciler.end();
    await this.housekeeping.freeUnused().catch(() => undefined);
    this.noteUndelivered();
    if (this.housekeeping.isSealable)
      this.upkeep.safely(() =>
        store.seal(Buffer.from(this.context.randomBytes(8), 'latin1').toString('hex')),
      );
    await store.transactions.sync().catch(() => undefined);
  }

  /** Ends the server's watches, and waits until nothing uses the store any more. */
  async release(): Promise<void> {
    this.standIn.isInCharge = false;
    this.upkeep.stop();
    await Promise.all([this.reconciler.end(), this.follower.releaseAll().catch(() => undefined)]);
  }

  private async greet(): Promise<boolean> {
    const { welcome, standIn, facts, held } = this;
    const { remote, clock, rootOf, log } = this.context;
    if (!welcome) return false;
    if (this.greeted === welcome) return this.refusal === null;
    const target = remote.rootTarget;
    const hasFeature = remote.has(Feature.pinnedDirectories) && remote.has(Feature.writeBack);
    const [attr, room] = await Promise.all([
      remote.describeRoot(),
      hasFeature
        ? remote.send(
            'room',
            { target },
            (reply) => ({ ...reply, aheadMs: reply.timeMs - clock.wallMs() }),
            {},
          )
        : undefined,
    ]);
    if (this.welcome !== welcome) throw new Setback();
    const hadOtherFiles = standIn.hasOtherFiles;
    standIn.hasOtherFiles = !isSameRoot(facts.known.root, rootOf(attr));
    if (standIn.isInCharge && isOtherPartOfExport(facts.known.root, rootOf(attr))) {
      await this.reconciler.giveUpAll('this device has been given another directory');
      held.store.transactions.now(() => (held.store.round = undefined));
    }
    const keepsWork = held.store.hasChanges;
    this.greeted = welcome;
    this.refusal = standIn.hasOtherFiles
      ? otherFilesText(keepsWork, held.path)
      : room
        ? null
        : 'the server lacks what pins need: upgrade it, and give it a state directory';
    if (hadOtherFiles !== standIn.hasOtherFiles) this.context.onReplaced(() => true);
    if (this.refusal !== null || !room) {
      log.warn(this.refusal ?? '');
      if (standIn.isInCharge && !keepsWork) await this.handBack();
      return false;
    }
    const { uid, gid, readWrite, features } = welcome;
    facts.update({
      account: { uid, gid },
      readWrite,
      features,
      usage: room,
      aheadMs: Math.round(room.aheadMs) + AHEAD_BIAS_MS,
    });
    this.follower.restart();
    return true;
  }

  private async handBack(): Promise<void> {
    const { standIn, descriptors } = this;
    const { remote, log } = this.context;
    if (!remote.link.connected || this.greeted !== this.welcome) throw new Setback();
    const open = descriptors.held();
    const { files } = this.delivery.sent;
    if (files > 0)
      log.info(`the server has what was changed without it (${files} ${files === 1 ? 'file' : 'files'})`);
    standIn.isInCharge = false;
    standIn.pause('locks');
    this.delivery = this.newDelivery();
    this.noteUndelivered();
    this.context.onReplaced(() => true);
    await descriptors.handBack(open).finally(() => standIn.resume('locks'));
    standIn.resume('delivery');
  }

  private onReplaced(): void {
    this.context.onReplaced((node) => this.standIn.covers(node));
  }

  private onIdentified(before: Attr, now: Attr): void {
    if (this.standIn.isInCharge) this.context.cache.reidentify(before, now);
    if (before.ino !== now.ino && this.layout.tops.delete(before.ino)) this.layout.tops.add(now.ino);
  }

  private isBeingWritten(file: StoredFile): boolean {
    return this.descriptors.isBeingWritten(file) && this.facts.ageMsOf(file) < WRITING_MS;
  }

  private onChangedHere(): void {
    this.storeProblem = null;
    this.upkeep.hasChores = true;
    this.held.noteUndelivered(true);
  }

  private onStoreFailure(failure: StoreFailure): void {
    const problem = this.room.describe(failure);
    if (problem !== this.storeProblem) this.context.log.warn(problem);
    this.storeProblem = problem;
  }

  private noteUndelivered(): void {
    this.held.noteUndelivered(this.held.store.hasChanges);
  }

  private onIdle(): void {
    const { store } = this.held;
    this.upkeep.hasChores = true;
    this.context.onHeld(this.room.heldBytes);
    this.upkeep.safely(() => {
      for (const pin of this.layout.pins)
        if (!pin.wasComplete && this.isWhole(pin)) store.savePin(Object.assign(pin, { wasComplete: true }));
    }, 'now');
    this.context.changes.wakeWaiting();
  }

  /** Whether the store has some version of everything in the pin. */
  isWhole({ id, file }: { id: number; file: number }): boolean {
    return file !== 0 && !this.room.onTrial.has(id) && this.held.store.files.totalsOf(id).lackingFiles === 0;
  }
}

const otherFilesText = (keepsWork: boolean, path: string): string =>
  `the server exports another directory than the one that was pinned${
    keepsWork
      ? `, so the changes wait: export that one again. If it is gone, copy your work out of the mount, unmount, and remove ${path}`
      : ': export that one again, or run netfs pin to pin this one'
  }`;
