// A schedule with write-back on. Beside the usual faults, the client is killed at any moment, and the server
// between any two system calls of a change.
import assert from 'node:assert/strict';
import { mkdirSync, openSync } from 'node:fs';
import { pickWeighted, someMoment } from '../choices.mjs';
import { product } from '../product.mjs';
import { World } from '../world.mjs';
import { probes } from './probes.mjs';
import { Rivals } from './rivals.mjs';
import { SoleWriter } from './sole-writer.mjs';

const { StateDirectory } = product('client/journal/state-directory');

/** The real journal. Rescued files stay in memory, since the real calls would end outside the schedule. */
export class State extends StateDirectory {
  rescuedTexts = [];
  files = new Set();

  constructor(world) {
    super(`${world.directory}/state`, { uid: process.getuid(), gid: process.getgid() }, world.log);
    this.world = world;
  }

  claimJournals(isWanted) {
    return super.claimJournals(isWanted).map((journal) => this.#track(journal));
  }

  startJournal(id, header) {
    return this.#track(super.startJournal(id, header));
  }

  register(client, files) {
    const registration = super.register(client, files);
    this.files.add(registration);
    return registration;
  }

  /** In the order of their deaths, since their ids are not the schedule's to choose. */
  findDeadClients(files) {
    const order = [...this.files].map(({ client }) => client);
    return super.findDeadClients(files).sort((a, b) => order.indexOf(a.client) - order.indexOf(b.client));
  }

  async noteRefusal() {}

  /** A killed process closes the files that it still has. */
  #track(journal) {
    const { files } = journal;
    this.files.add(files);
    for (const end of ['close', 'remove', 'setAside']) {
      const original = files[end];
      files[end] = () => this.files.delete(files) && original();
    }
    return journal;
  }

  async rescue(path, parts) {
    let data = Buffer.alloc(0);
    for (const { offset, data: part } of parts) {
      data = Buffer.concat([data], part ? Math.max(data.length, offset + part.length) : offset);
      part?.copy(data, offset);
    }
    await this.world.lifetime.sleep(this.world.random.fraction() * 5);
    this.rescuedTexts.push(data.toString('latin1'));
    return `rescued/${path}`;
  }
}

export class WriteBackWorld extends World {
  static flag = '--write-back';
  #pointsToKill = Infinity;
  #onServerDied;

  constructor(seed, fixed) {
    super(seed, { strict: false, pageBytes: 8, maxPages: 3, ...fixed, writeBack: true });
    const { random } = this;
    this.setup.program = fixed.program ?? random.pick(['sole writer', 'rivals']);
    this.setup.clientKills ??= random.pick([0, 1, 2]);
    this.setup.serverKills ??= random.pick([0, 0, 1, 3]);
    this.serverAheadMs = random.pick([0, 3_600_000, -3_600_000]);
    mkdirSync(`${this.directory}/journal-ledgers`);
    this.journalLedgersFd = openSync(`${this.directory}/journal-ledgers`, 'r');
    this.state = new State(this);
    probes.world = this;
  }

  prepareProgram() {
    this.program = new (this.setup.program === 'rivals' ? Rivals : SoleWriter)(this);
    return async () => {
      const kills = this.#killServerInChanges();
      for (let left = this.setup.clientKills; left >= 0; left--) {
        const killed = left > 0 ? [someMoment(this, 6).then(() => 'killed')] : [];
        if ((await Promise.race([this.program.run(), ...killed])) !== 'killed' && left > 0) await killed[0];
        if (left > 0) await this.#restartClient();
      }
      this.#pointsToKill = Infinity;
      this.isEnding = true;
      this.#onServerDied?.(false);
      await kills;
      await this.untilQuiet();
      await this.program.check();
    };
  }

  async untilQuiet() {
    do await super.untilQuiet();
    while (this.client.backlog > 0);
  }

  async end() {
    probes.world = undefined;
    this.killClient();
    await super.end();
  }

  onAccepted(journal, queued, data) {
    const { kind, file, at, to } = queued.change;
    const places = [at, to].map((place) => place && `${place.dir.path}/${place.name}`);
    this.trace(`change ${queued.number}: ${[kind, file?.path, ...places].filter(Boolean).join(' ')}`);
    this.program.onAccepted?.(journal, queued, data);
  }

  onChangeEnding(journal, { number, status }) {
    try {
      this.program.onServerChanged({ journal, number, status });
    } catch (error) {
      // The executor would take it for an error of its ledger, and have the change sent again.
      this.scheduler.fail(error);
    }
  }

  onIntrusion() {
    this.program.onIntrusion();
  }

  onJobDone() {
    this.program?.onServerChanged();
  }

  /** From the point of the kill, nothing more of that job reaches the disk. */
  mayKillServer() {
    if (--this.#pointsToKill > 0) return;
    if (this.#pointsToKill === 0) {
      this.server.kill();
      this.#onServerDied(true);
    }
    throw Object.assign(new Error('killed'), { code: 'EIO' });
  }

  onErrorLogged(message) {
    if (!this.program.onErrorLogged(message)) return super.onErrorLogged(message);
    this.trace(`log: ${message}`);
  }

  killClient() {
    this.lifetime?.end();
    for (const files of [...this.state.files]) files.close();
  }

  async #killServerInChanges() {
    for (let left = this.setup.serverKills; left > 0 && !this.isEnding; left--) {
      this.#pointsToKill = this.random.int(1, 12);
      const hasDied = await new Promise((resolve) => (this.#onServerDied = resolve));
      this.#pointsToKill = Infinity;
      if (hasDied) await this.faults.restart(this.random.fraction() * 300, 'killed');
    }
  }

  async #restartClient() {
    this.trace('fault: the client is killed');
    this.program.onClientKilled();
    this.hasKilledClient = true;
    for (let tries = 0; ; tries++) {
      assert.ok(tries < 1000, 'the client never starts');
      this.killClient();
      await this.scheduler.sleep(this.random.fraction() * (tries > 0 ? 2000 : this.setup.linkMs));
      const mounted = this.mount().then(
        () => true,
        (error) => this.trace(`the mount failed: ${error.message}`),
      );
      const interrupted = pickWeighted(this, {
        'no second kill': [4, () => []],
        'a kill during recovery': [tries === 0 ? 1 : 0, () => [someMoment(this, 5)]],
      });
      if ((await Promise.race([mounted, ...interrupted])) === true) break;
    }
    await this.program.onRecovered();
  }
}
