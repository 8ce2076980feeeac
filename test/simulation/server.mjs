// One run of the real server's worker, on a real directory. Its disk jobs are events of the schedule.
import assert from 'node:assert/strict';
import { closeSync, openSync, readSync } from 'node:fs';
import { ScheduledInotify } from './inotify.mjs';
import { product } from './product.mjs';
import { Lane } from './scheduler.mjs';
import { job } from './system-calls.mjs';

const { At } = product('platform/at-flags');
const { AttributeReader } = product('server/disk/attributes');
const { act, reportOf } = product('server/jobs/job');
const { Root } = product('server/disk/root');
const { Scope } = product('server/disk/scope');
const { OWN_DISK } = product('server/disk/volume');
const { Export } = product('server/export/export');
const { rootIdentityOf } = product('server/location/root-identity');
const { SessionTable } = product('server/session/session-table');
const { answer } = product('transport/answer');
const { readGreeting } = product('transport/greet');

const GONE = { error: 'gone', findings: { watches: [], kept: [] }, tookMs: 0 };
/** Longer than the server spends on one page of a listing. */
const SLOW_PAGE_MS = 100;

const REAL_TIMES_FROM = 10n ** 9n;

const INSTANT_CALLS = {
  read: async (...given) => ({ bytesRead: readSync(...given) }),
  fsync: async () => {},
  fdatasync: async () => {},
  syncDisk: async () => {},
  close: async (fd) => closeSync(fd),
};

/** The file system's own times would differ from one replay to the next. */
class SimulatedTimes extends AttributeReader {
  world;

  /** With write-back a file's mtime matters, and all but the real clock's are the same in every replay. */
  peek(...file) {
    const stat = super.peek(...file);
    // Now, since another writer may come before the rest of a description.
    stat.simulated = this.world.history.timesOf(stat.ino);
    return stat.mtime.seconds < REAL_TIMES_FROM ? stat : { ...stat, mtime: { seconds: 0n, nanoseconds: 0 } };
  }

  /** The executor's look. Nothing counts as made too long after its change was begun. */
  stat(fd) {
    return { ...this.peek(fd, ''), ctime: { seconds: 0n, nanoseconds: 0 } };
  }

  describe(dir, name, watchTtl, peeked = this.peek(dir, name)) {
    const attr = super.describe(dir, name, watchTtl, peeked);
    const simulated = this.world.history.withSimulatedTimes(attr, peeked.simulated);
    return this.world.setup.writeBack ? { ...simulated, mtime: attr.mtime } : simulated;
  }
}

/** By class and device, since making one reads the mount table. */
const attributeReaders = new Map();

export class Server {
  inotify;
  #isKilled = false;
  #sockets = [];

  constructor(world, bootId) {
    const { scheduler, network, exportPath, log } = world;
    this.world = world;
    const rootFd = openSync(exportPath, 'r');
    const place = {
      rootPath: { from: At.workingDirectory, path: exportPath },
      rootIdentity: rootIdentityOf(rootFd, true),
      journalLedgersFd: world.journalLedgersFd,
      mountLedgersFd: world.ledgersFd,
    };
    closeSync(rootFd);
    const machine = {
      clock: scheduler.clock,
      inBackground: (_disk, _kind, work) => this.#inBackground(work),
      poolCalls: INSTANT_CALLS,
      openInotify: (onEvents) => this.#openInotify(onEvents),
      startDisk: (settings) => this.#startDisk(settings),
    };
    this.sessions = new SessionTable(new Export(place, true, log, { onGone() {} }, machine), 1, log, bootId);
    network.listener = (socket) => this.#accept(socket).catch(() => socket.destroy());
  }

  get openFiles() {
    return this.sessions.all.reduce((sum, session) => sum + session.handles.size, 0);
  }

  async stop() {
    this.world.network.listener = undefined;
    this.isStopping = true;
    const syncWithin = this.world.scheduler.sleep(2000);
    await Promise.all(this.sessions.all.map((session) => session.closeForShutdown(syncWithin)));
    this.kill();
  }

  /** No job starts and no byte leaves after this. Ending the sessions closes their descriptors. */
  kill() {
    if (this.#isKilled) return;
    this.#isKilled = this.isStopping = true;
    this.world.network.listener = undefined;
    for (const socket of this.#sockets) socket.destroy();
    for (const session of this.sessions.all) session.end();
    this.inotify?.close();
  }

  async #accept(socket) {
    this.#sockets.push(socket);
    await readGreeting(socket);
    await answer(socket, this.world.scheduler.clock, {
      introduce: () => ({ files: 'the files', place: 'the place', instance: '', cluster: '' }),
      admit: (connection, hello) =>
        this.isStopping ? 'the server is stopping' : this.sessions.admit(connection, hello, 'the client'),
    });
  }

  #delayMs() {
    return this.world.random.fraction() * this.world.setup.diskMs;
  }

  #openInotify(onEvents) {
    const { scheduler, setup } = this.world;
    if (this.inotify || !setup.watches) throw new Error('no inotify instance is left');
    this.inotify = new ScheduledInotify((run) => scheduler.after(this.#delayMs(), run), onEvents);
    return this.inotify;
  }

  async #inBackground(work) {
    await this.world.scheduler.sleep(this.#delayMs());
    return work().finally(() => this.#isKilled || this.inotify?.collect());
  }

  #startDisk({ rootPath, rootIdentity, ...settings }) {
    const { scheduler, random, setup } = this.world;
    const { Reader = SimulatedTimes } = this.world;
    const key = `${Reader.name} ${rootIdentity.device}`;
    if (!attributeReaders.has(key)) attributeReaders.set(key, new Reader(rootIdentity.device));
    const attributes = attributeReaders.get(key);
    attributes.world = this.world;
    // This clock cuts listings into several pages.
    let diskTime = 0;
    const clock = {
      now: () => (diskTime += setup.shortPages && random.chance(0.5) ? SLOW_PAGE_MS : 0),
      wallMs: () => scheduler.clock.wallMs() + this.world.serverAheadMs,
    };
    const surroundings = {
      ...settings,
      root: new Root(rootPath, rootIdentity),
      volume: OWN_DISK,
      attributes,
      clock,
      warn: assert.fail,
    };
    const [jobs, outcomes] = [new Lane(scheduler), new Lane(scheduler)];
    const add = (next) =>
      jobs.add(this.#delayMs(), () => {
        const outcome = this.#isKilled ? GONE : this.#run(next, surroundings);
        outcomes.add(this.#delayMs() / 4, () => next.finish({ ...outcome, tookMs: 0 }, false));
      });
    return { ready: Promise.resolve(), add };
  }

  #run({ task, input, sessionFiles, requester }, surroundings) {
    const scope = new Scope(surroundings, sessionFiles);
    Object.assign(job, { world: this.world, named: undefined });
    const readResult = act(scope, task, input);
    if (requester.kind !== 'query') this.world.onJobDone?.();
    if (requester.kind !== 'query') this.world.history.record('mount');
    const outcome = reportOf(scope, readResult, 0);
    job.world = undefined;
    scope.end();
    if (job.named && outcome.error && !this.#isKilled)
      this.world.scheduler.fail(new Error(`${job.named} has succeeded, and is reported as ${outcome.error}`));
    for (const { number } of outcome.findings.watches) this.inotify.watches.add(number);
    if (requester.kind !== 'query' || task === 'reopenInPlace') this.inotify?.collect();
    return outcome;
  }
}
