// This folder owns `watchEvents`: which changes made elsewhere raise events for file watchers on this mount, and how
// each is replayed (replaying.ts). It can read from the server, and has no way to change anything there.
//
// The trade-off: nothing is replayed unless somebody is watching, and finding that out takes a search of /proc.
// So a mount without watchers pays little, and a new watcher's first event may come later than the rest.
import { type Clock, sleep } from '../../platform/clock';
import type { Log } from '../../platform/log';
import { ProtocolError } from '../../protocol/errors';
import type { Event } from '../../protocol/events';
import type { NameUpdate } from '../../protocol/messages';
import { isValidName } from '../../protocol/structs';
import type { Helper } from '../replaying';
import { type Cache, type Node } from '../cache/cache';
import type { ShownAttributes } from '../file-system';
import type { KernelCache, KernelProgress } from '../kernel-cache';
import type { Reads } from '../reads/reads';
import type { Remote } from '../remote/remote';
import type { WatchStatus } from '../types';
import type { Replay } from './replay';
import { Departures } from './departures';
import { Followed } from './followed';
import { replaysFor, replaysForUndone } from './missed';
import { ReplayResponder } from './responder';
import { Translator } from './translator';
import { Watchers } from './watchers';

const FIRST_RETRY_MS = 50;
const LAST_RETRY_MS = 10_000;
const HIDDEN_MAY_MISS =
  'programs that hide their watches may miss changes to files that they have not opened: mount as root';

export interface WatchContext {
  cache: Cache;
  remote: Remote;
  reads: Reads;
  kernel: KernelCache & KernelProgress;
  helper: Helper;
  clock: Clock;
  log: Log;
  show: (node: Node) => ShownAttributes;
}

export class WatchEvents {
  readonly responder: ReplayResponder;
  private readonly watchers: Watchers;
  private readonly followed: Followed;
  private readonly departures: Departures;
  private readonly translator: Translator;
  private isReplaying = false;
  private problem: string | null = null;

  constructor(private readonly context: WatchContext) {
    const { cache, remote, reads, helper, clock } = context;
    const departures = new Departures(clock);
    this.departures = departures;
    const isWatched = (node: Node): boolean => this.watchers.has(node);
    cache.listen({
      onNameLost: (place, node) => departures.add(place, node),
      onUndone: (entry) => {
        const replays = replaysForUndone(entry);
        // Deferred until the cache has lifted the refused change's layer.
        clock.setImmediate(() => this.offer(replays));
      },
    });
    this.translator = new Translator(cache, departures);
    this.watchers = new Watchers(cache, helper, clock, {
      onFound: (watched, presumed) => {
        if (!this.isReplaying) this.problem = null;
        departures.forgetOld();
        this.followed.follow(watched, presumed);
      },
      onNewDirectoryWatched: (dir) => this.followed.reportContents(dir),
      onWatcherFound: (replay) => this.enqueue(replay),
      onProblem: (problem) => this.onProblem(problem),
    });
    this.followed = new Followed(cache, remote, reads, clock, {
      isBusy: () => this.responder.queue.isFull,
      onDifferences: (differences) => this.offer(replaysFor(differences, { departures, isWatched })),
      onUnknownChanges: (dir) => {
        const at = dir.entries.at(-1) ?? { parent: dir, name: '.' };
        this.offer([{ kind: 'attributes', at, isDirectory: true, subject: dir }]);
      },
    });
    this.responder = new ReplayResponder({
      ...context,
      departures,
      isWatched,
      onProgramCall: (thread, opened) => this.watchers.onProgramCall(thread, opened),
      onReplaying: (replay) => this.watchers.newDirectories.onReplaying(replay),
      replayAgain: (replay) => this.offer([replay]),
    });
  }

  get status(): WatchStatus & { starting: number } {
    const { watchers, followed, responder } = this;
    const { hidden } = watchers;
    const problem = this.problem ?? (hidden.hasLeftOut || followed.hasBlindSpots ? HIDDEN_MAY_MISS : null);
    const counts = {
      watched: watchers.count,
      starting: followed.startingCount,
      polled: followed.polledCount,
      ...responder.counts,
    };
    return { problem, ...counts, ...(hidden.exist && { hiddenPrograms: hidden.names }) };
  }

  onChange(change: NameUpdate): void {
    this.followed.onChange(change);
  }

  onEvents(events: Event[]): void {
    const { cache } = this.context;
    const placed = events.map((event) => {
      if (event.name !== '' && !isValidName(event.name))
        throw new ProtocolError('an event has an impossible name');
      const dir =
        this.followed.find(event.dir) ??
        cache.directoryWith(event.dir) ??
        this.departures.directoryWith(event.dir);
      return { event, dir: dir && this.followed.onEvent(dir, event) ? dir : undefined };
    });
    this.offer(this.translator.replaysOf(placed));
  }

  onMissedChanges(): void {
    this.followed.onMissedChanges();
  }

  private offer(replays: Replay[]): void {
    for (const replay of replays) this.watchers.offer(replay);
  }

  private enqueue(replay: Replay): void {
    const newName = replay.kind === 'moved' ? replay.to : replay.kind === 'created' && replay.at;
    if (newName) this.followed.onNewNameQueued(newName);
    this.responder.queue.add(replay);
    if (!this.isReplaying) void this.runCommands();
  }

  private async runCommands(): Promise<void> {
    const { helper, clock } = this.context;
    this.isReplaying = true;
    for (let retryMs = FIRST_RETRY_MS; this.responder.hasWork && helper.isWanted;) {
      try {
        await helper.runCommands().finally(() => this.responder.runs.onHelperClosed());
        this.problem = null;
      } catch (error) {
        this.onProblem((error as Error).message);
        await sleep(clock, retryMs);
        retryMs = Math.min(2 * retryMs, LAST_RETRY_MS);
      }
    }
    this.isReplaying = false;
  }

  private onProblem(problem: string): void {
    if (problem !== this.problem && this.context.helper.isWanted)
      this.context.log.warn(`file watchers are not being told of changes: ${problem}`);
    this.problem = problem;
  }
}
