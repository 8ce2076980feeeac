// Keeps the changes that are in no journal, and tells each one's caller its outcome. They are noted in the mount's
// ledger, which lets one that a killed server has left in doubt be sent again.
import type { Clock } from '../../platform/clock';
import {
  type BatchEntry,
  type FileRef,
  type Outcome,
  type PlaceRef,
  filesOf,
  isRepeatable,
  mapChange,
  placesOf,
} from '../../protocol/changes';
import { FsError, ProtocolError, errorOfStatus } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import { invariant } from '../../protocol/invariants';
import { LIMITS } from '../../protocol/limits';
import type { Reply } from '../../protocol/operations';
import { type Attr, type Target, childPath } from '../../protocol/structs';
import {
  type Cache,
  type FileInUse,
  type LocalChange,
  type Node,
  type Place,
  nodesChangedBy,
} from '../cache/cache';
import { Unreachable, isStale } from '../errors';
import { OpenFile } from '../remote/open-file';
import { type Doubt, MAX_ATTEMPTS, type Remote } from '../remote/remote';
import type { Progress } from './progress';
import type { Item, Producer, Queue } from './queue';
import type { Outgoing } from './sender';
import type { StandIn } from '../remote/stand-in';
import { byIdentity, nodesNamedBy, sideOf } from './hand-over';

type Positions = 'file' | 'dir' | 'newDir' | 'displaced';

/** The outcome of a change that was done, with the attributes that the server could give. */
export interface Answer extends Pick<Outcome, 'copied' | 'isEmpty'>, Record<Positions, Attr | undefined> {
  sentAt: number;
}

interface Waiting extends Item {
  readonly change: LocalChange;
  readonly madeAt: number;
  readonly changed: Node[];
  /** The change's number in the mount's ledger, or 0 if it has none. */
  number: number;
  attempts: number;
  /** All that it names is in a pin. */
  readonly isPinned: boolean;
  hasLeft: boolean;
  /** When it was first put into a batch. */
  leftAt: number;
  /** The pin store has made it after it had left for the server. */
  isHandedOver: boolean;
  /** It followed a journalled change that was not done. */
  wasCancelled: boolean;
  isOver: boolean;
  /** Set once the change is in doubt. */
  doubt: Doubt | undefined;
  /** How its files were last named to the server. */
  named: [FileInUse, Target][];
  onAnswer(answer: Answer): void;
  onFailure(error: unknown): void;
}

const usesDescriptors = ({ kind }: LocalChange): boolean =>
  kind === 'write' || kind === 'allocate' || kind === 'copy';

const goesByHandle = ({ change, returns }: Waiting): boolean => usesDescriptors(change) || returns === 'sent';

const lacksHandle = (file: FileInUse): file is OpenFile =>
  file instanceof OpenFile && file.handle === 0 && !file.failure && !file.released;

/** The ledger that a retry in doubt needs. In a cluster even a repeatable change does, to fence the old server. */
const ledgerNeededBy = ({ doubt, change }: Waiting): string | undefined =>
  doubt && (doubt.wasCluster || !isRepeatable(change)) ? doubt.ledger : undefined;

export class WaitingChanges implements Producer<Waiting> {
  /** Runs just before a change first leaves. If it throws, the change fails. */
  onLeaving: (change: LocalChange) => void = () => undefined;
  /** The mount is up, and the changes of an earlier one have to reach the server first. */
  isBehindEarlier = false;
  private readonly unanswered = new Set<Waiting>();
  private acknowledged = 0;
  /** Free slots of the ledger, as a stack: reusing the latest keeps the ledger a small file. */
  private readonly freeSlots = Array.from(
    { length: LIMITS.mountSlots },
    (_, at) => LIMITS.mountSlots - 1 - at,
  );
  private round = 0;

  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly queue: Queue,
    private readonly progress: Progress,
    private readonly clock: Clock,
  ) {}

  get isEmpty(): boolean {
    return this.unanswered.size === 0;
  }

  /** Whether a program has been told of a change that neither the server nor the journal has. */
  get hasAcknowledged(): boolean {
    return this.acknowledged > 0;
  }

  /** Whether a call may return before its change is answered. It must not while the change cannot even leave. */
  get mayAcknowledge(): boolean {
    return !this.queue.isBackedUp && this.freeSlots.length > 0;
  }

  /** Fails if the link gives up first. */
  untilOnline(): Promise<void> {
    return this.progress.until(() => !this.remote.link.isOffline);
  }

  /** Whether a waiting change affects the node, or a directory above it. */
  isChanging(node: Node): boolean {
    if (this.isEmpty) return false;
    for (let above: Node | undefined = node; above; above = above.parent)
      if (above.changesUnderWay > 0) return true;
    return false;
  }

  /** The paths that a file may have, if a lost session has made one of the renames that it left unanswered. */
  otherPathsOf(path: string): string[] {
    const moved = (from: string, to: string): string[] =>
      path === from || path.startsWith(`${from}/`) ? [to + path.slice(from.length)] : [];
    return [...this.unanswered].flatMap(({ change, named: [at, to] }) => {
      if (change.kind !== 'rename' || !at || !to) return [];
      const paths = [childPath(at[1].path, change.at.name), childPath(to[1].path, change.to.name)] as const;
      return [...moved(paths[0], paths[1]), ...moved(paths[1], paths[0])];
    });
  }

  /** `record` runs as the reply arrives, in order with all other replies and notices. */
  add<T>(change: LocalChange, returns: 'answered' | 'sent', record: (answer: Answer) => T): Promise<T> {
    const { standIn } = this.remote;
    return new Promise<T>((resolve, reject) => {
      const item: Waiting = {
        producer: this,
        subject: change.kind === 'write' ? change.file.node : undefined,
        returns,
        bytes: change.kind === 'write' ? change.data.length : 0,
        change,
        madeAt: this.clock.now(),
        changed: nodesChangedBy(change),
        number: 0,
        attempts: 1,
        isPinned: standIn !== undefined && sideOf(change, (node) => standIn.covers(node)) === 'inside',
        hasLeft: false,
        leftAt: Infinity,
        isHandedOver: false,
        wasCancelled: false,
        isOver: false,
        doubt: undefined,
        named: [],
        onAnswer: (answer) => resolve(record(answer)),
        onFailure: reject,
      };
      this.unanswered.add(item);
      if (returns === 'sent') this.acknowledged++;
      this.cache.underWay.add(change, item.changed);
      this.enqueue(item);
    });
  }

  /** The pin store makes the unanswered changes in the pins, in their order. */
  handOver(): void {
    const isHeld = (node: Node): boolean => this.remote.isHeld(node);
    for (const item of [...this.unanswered])
      if (item.isPinned && sideOf(item.change, isHeld) === 'inside') this.enqueue(item);
  }

  stateOf(item: Waiting): 'ready' | 'held' | 'over' {
    if (item.isOver) return 'over';
    if (this.awaitsHandle(item)) return 'held';
    if (item.number === 0 && !isRepeatable(item.change)) {
      const slot = this.freeSlots.pop();
      if (slot === undefined) return 'held';
      item.number = ++this.round * LIMITS.mountSlots + slot;
    }
    try {
      if (!item.hasLeft) this.onLeaving(item.change);
      item.hasLeft = true;
      return 'ready';
    } catch (error) {
      this.fail(item, error);
      return 'over';
    }
  }

  /** This saves a round trip for each lock file. The server must have made the files that the change names. */
  mayFollowJournal({ change, changed, doubt, wasCancelled }: Waiting): boolean {
    const { remote } = this;
    if (
      !('at' in change) ||
      doubt ||
      wasCancelled ||
      !remote.has(Feature.pipelining) ||
      !remote.link.connected ||
      remote.standIn?.isInCharge
    )
      return false;
    return (
      changed.every(({ pending }) => !pending) &&
      placesOf<Place>(change).every(({ parent }) => !parent.isUnmade)
    );
  }

  fitTogether(first: Waiting, next: Waiting): boolean {
    return (
      this.remote.has(Feature.batches) &&
      ledgerNeededBy(first) === ledgerNeededBy(next) &&
      first.isPinned === next.isPinned
    );
  }

  batchOf(items: Waiting[]): Outgoing | undefined {
    const entries = items.map((item) => this.entryOf(item)).filter((entry) => entry !== undefined);
    const first = items.find(({ isOver }) => !isOver);
    if (!first) return undefined;
    const needsLedger = ledgerNeededBy(first);
    const accepted = first.returns === 'sent' || first.change.kind === 'write';
    const independent = !accepted && !usesDescriptors(first.change);
    const leaves = this.unanswered.size === items.length ? 'now' : 'this turn';
    return {
      batch: { journal: '', settled: 0, isRepeat: needsLedger !== undefined, mendsPaths: false, entries },
      options: {
        independent,
        accepted,
        needsLedger,
        madeAt: first.madeAt,
        leaves,
        isWithdrawn: first.isPinned ? () => items.every((item) => item.isOver) : undefined,
      },
    };
  }

  onReply(items: Waiting[], { outcomes, files }: Reply<'change'>, sentAt: number): void {
    const sent = items.filter(({ isOver, isHandedOver }) => !isOver || isHandedOver);
    if (outcomes.length !== sent.length) throw new ProtocolError('a batch and its outcomes differ in number');
    if (sent[0]?.isPinned) {
      const made = sent.map(({ change }, at) => ({
        change: byIdentity(change),
        outcome: outcomes[at] as Outcome,
      }));
      this.remote.standIn?.mirror(
        made.filter(({ outcome }) => outcome.status === 'done'),
        files,
      );
    }
    for (const [at, item] of sent.entries())
      if (!item.isOver) this.onOutcome(item, outcomes[at] as Outcome, files, sentAt);
  }

  onError(items: Waiting[], error: FsError): void {
    for (const item of items) if (!item.isOver) this.onRefused(item, error);
  }

  onDoubt(items: Waiting[], doubt: Doubt): void {
    for (const item of items) item.doubt ??= doubt;
  }

  private onOutcome(item: Waiting, outcome: Outcome, files: (Attr | undefined)[], sentAt: number): void {
    const { status, error, copied, isEmpty, file, dir, newDir, displaced } = outcome;
    const at = (position: number | undefined): Attr | undefined => files[position ?? -1];
    if (status !== 'done') return this.onRefused(item, errorOfStatus(error));
    try {
      item.onAnswer({
        copied,
        isEmpty,
        sentAt,
        file: at(file),
        dir: at(dir),
        newDir: at(newDir),
        displaced: at(displaced),
      });
      this.end(item, 'done');
    } catch (failure) {
      if (failure instanceof ProtocolError) throw failure;
      this.fail(item, failure);
    }
  }

  /** Queues the change, and fails it if it cannot leave in time. Once it has left, the session handles the timeout. */
  private enqueue(item: Waiting): void {
    const isOnItsWay = (): boolean => item.hasLeft || item.isOver;
    if (this.remote.standIn && this.goesElsewhere(this.remote.standIn, item)) return;
    item.hasLeft = false;
    this.queue.add(item);
    if (isOnItsWay()) return;
    this.queue.flush();
    // The kernel never repeats the write of a mapped page, so a write waits for all of `timeout`, offline too.
    this.progress
      .until(isOnItsWay, false, item.change.kind === 'write')
      .catch((error: Error) => this.fail(item, error));
  }

  /** Has the pin store make the change, or lets it wait for its turn. False if it is for the queue now. */
  private goesElsewhere(standIn: StandIn, item: Waiting): boolean {
    const side = sideOf(item.change, (node) => standIn.holds(node));
    const mustWait = (): boolean =>
      item.isPinned || side !== 'outside' ? standIn.isPaused : this.isBehindEarlier;
    if (mustWait()) {
      this.progress
        .until(() => item.isOver || !mustWait(), side !== 'outside')
        .then(
          () => item.isOver || this.enqueue(item),
          (error: unknown) => this.fail(item, error),
        );
    } else if (side === 'across') {
      this.fail(item, new FsError('EXDEV'));
    } else if (side === 'inside') {
      this.makeInStore(standIn, item);
    } else {
      return false;
    }
    return true;
  }

  private makeInStore(standIn: StandIn, item: Waiting): void {
    const isInDoubt =
      item.leftAt !== Infinity &&
      (item.leftAt <= this.remote.link.lastConnectedAt || item.doubt !== undefined);
    item.isHandedOver = item.leftAt !== Infinity;
    try {
      for (const file of filesOf<FileInUse>(item.change))
        if (file instanceof OpenFile && file.failure) throw file.failure;
      const { outcome, files } = standIn.make(byIdentity(item.change), isInDoubt);
      this.onOutcome(item, outcome, files, this.clock.now());
    } catch (error) {
      if (isStale(error))
        for (const node of nodesNamedBy(item.change)) this.cache.names.recordStalePath(node);
      this.fail(item, error);
    }
  }

  /** A new session takes a descriptor's handle away if the backlog has yet to give the file its name. */
  private awaitsHandle(item: Waiting): boolean {
    const file = goesByHandle(item) ? filesOf<FileInUse>(item.change).find(lacksHandle) : undefined;
    if (!file) return false;
    void this.remote
      .ensureHandle(file)
      .catch((error: unknown) => this.fail(item, error))
      .then(() => this.queue.advanceSoon());
    return true;
  }

  private entryOf(item: Waiting): BatchEntry | undefined {
    if (item.isOver) return undefined;
    const { change, number } = item;
    item.leftAt = Math.min(item.leftAt, this.clock.now());
    const named: Waiting['named'] = (item.named = []);
    const refOf = (file: FileInUse): FileRef => {
      const target = this.targetOf(file, item);
      named.push([file, target]);
      const { handle, path, ino, generation } = target;
      return { handle, path, ino, generation, after: 0, expects: undefined };
    };
    try {
      const placeRefOf = ({ parent, name }: { parent: Node; name: string }): PlaceRef => ({
        dir: refOf({ node: parent }),
        name,
        expects: undefined,
      });
      return { number, change: mapChange(change, refOf, placeRefOf) };
    } catch (error) {
      this.fail(item, error);
      return undefined;
    }
  }

  private targetOf(file: FileInUse, item: Waiting): Target {
    const { node } = file;
    const { change } = item;
    if (!(file instanceof OpenFile)) {
      // Another descriptor's right to write is not this caller's.
      const truncates = change.kind === 'setattr' && change.size !== undefined;
      return this.remote.targetOf(node, truncates && node.path !== undefined ? 0 : undefined);
    }
    // The descriptor may have lost a lock, without which its writes must not be retried.
    if (file.failure) throw file.failure;
    if (!goesByHandle(item)) return this.remote.targetOf(node, file.handle);
    invariant(file.handle !== 0, 'a change that goes by a handle has one');
    return { handle: file.handle, path: '', ino: 0n, generation: 0 };
  }

  /** Fails the change, or retries it after a stale path or handle: the notice of a rename precedes such a refusal. */
  private onRefused(item: Waiting, error: FsError): void {
    const { change, named } = item;
    if (error.code === 'ECANCELED' && !item.wasCancelled) {
      item.wasCancelled = true;
      return this.enqueue(item);
    }
    if (!isStale(error)) return this.fail(item, error);
    if (item.doubt && !isRepeatable(change)) return this.fail(item, new FsError('EIO'));
    const descriptor = named.map(([file]) => file).find((file) => file instanceof OpenFile);
    if (goesByHandle(item) || descriptor?.failure)
      return this.fail(item, descriptor?.failure ?? new FsError('ESTALE'));
    const targets = named.map(([{ node }, target]): [Node, Target] => [node, target]);
    if (this.remote.mayHaveMoved(targets) && item.attempts++ < MAX_ATTEMPTS) return this.enqueue(item);
    for (const [node] of targets) this.cache.names.recordStalePath(node);
    this.fail(item, new FsError('ESTALE'));
  }

  private fail(item: Waiting, error: unknown): void {
    if (item.isOver) return;
    this.end(item, error instanceof Unreachable ? 'timed out' : 'failed');
    item.onFailure(error);
  }

  /** The server may yet make a change that has timed out, so its slot is the last to be used again. */
  private end(item: Waiting, how: 'done' | 'failed' | 'timed out'): void {
    invariant(!item.isOver, 'a change ends only once');
    item.isOver = true;
    this.unanswered.delete(item);
    if (item.returns === 'sent') this.acknowledged--;
    this.cache.underWay.remove(item.change, item.changed, how === 'done');
    if (item.number !== 0)
      this.freeSlots[how === 'timed out' ? 'unshift' : 'push'](item.number % LIMITS.mountSlots);
  }
}
