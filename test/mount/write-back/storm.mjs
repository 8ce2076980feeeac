// Throws seeded faults at a mount with write-back, kills of its client among them, while a program changes it
// without waiting. Every so often the server's disk is compared with a model.
import assert from 'node:assert/strict';
import { readFileSync, readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { FAULTS, shuffledRounds } from '../faults/storm.mjs';
import { appendFile } from '../../support/file-calls.mjs';
import { pollUntil, run, seededRandom, statusOf } from '../../support/index.mjs';
import { writingBack } from './rig.mjs';

const DIRECTORY = '(directory)';
const MAX_ENTRIES = 8;
const MAX_LOG_BYTES = 20_000;

const CLIENT_KILLED = {
  weight: 1,
  kills: true,
  async inflict(rig) {
    // Some changes are then only in the journal, or only their answers are lost.
    rig.relay.stall([rig.random.pick(['up', 'down'])]);
    await sleep(rig.random.int(0, 30));
    await rig.mount.process.kill();
    rig.relay.cut();
    rig.relay.resume();
    assert.doesNotMatch(rig.mount.process.output, /did not/);
    // Otherwise its next call would reach the directory beneath the mount.
    await rig.program.pauseAtError();
    await run('fusermount3', ['-uz', rig.mount.path]);
    await rig.mountAgain();
  },
};

class Program {
  model = { log: '', 'turn-0': '' };
  changes = 0;
  checks = 0;
  failures = 0;
  /** Whether a call may fail: its client is dead, or it had to wait for a server that was killed. */
  mayFail = false;
  isStopping = false;
  isHeld = false;
  #hasFailed = false;
  #turn = 0;

  constructor(rig, random) {
    Object.assign(this, { rig, random });
  }

  async run() {
    while (!this.isStopping) {
      const { edits, growing, perform } = this.#nextStep();
      const done = Object.fromEntries(
        Object.entries({ ...this.model, ...edits }).filter(([, value]) => value !== undefined),
      );
      const isWrittenOn = (disk) =>
        done[growing]?.startsWith(disk[growing]) && { ...done, [growing]: disk[growing] };
      const succeeded = await this.#succeeds(perform());
      if (!succeeded) await this.#check((disk) => [this.model, done, isWrittenOn(disk)]);
      else this.model = done;
      this.changes++;
      this.#checkOrder();
      if (this.random.chance(0.02)) await this.#check(() => [this.model]);
    }
    await this.#check(() => [this.model]);
  }

  async pauseAtError() {
    await pollUntil('the program to notice', () => this.#hasFailed, { intervalMs: 2 });
  }

  async #succeeds(call) {
    try {
      await call;
      return true;
    } catch (error) {
      assert.ok(this.mayFail && /^(EIO|ENOTCONN|ECONNABORTED)$/.test(error.code), error);
      this.failures++;
      this.#hasFailed = true;
      await pollUntil('the fault to end', () => !this.isHeld, { intervalMs: 5, timeoutMs: 60_000 });
      this.#hasFailed = false;
      await this.rig.sys.closeAll().catch(() => {});
      return false;
    }
  }

  async #check(outcomesFor) {
    const { sys, mounted, onDisk } = this.rig;
    const sync = async () => {
      const fd = await sys.open(mounted(), 'O_RDONLY');
      await sys.fsync(fd);
      await sys.close(fd);
    };
    while (!(await this.#succeeds(sync())));
    const read = (entry) => (entry.isDirectory() ? DIRECTORY : readFileSync(onDisk(entry.name), 'latin1'));
    const disk = Object.fromEntries(
      readdirSync(onDisk(), { withFileTypes: true }).map((entry) => [entry.name, read(entry)]),
    );
    if (!outcomesFor(disk).some((outcome) => isDeepStrictEqual(outcome, disk)))
      assert.deepEqual(disk, this.model);
    this.model = disk;
    this.checks++;
  }

  /** A turn is logged before the file is renamed to it, so the server must never have the name alone. */
  #checkOrder() {
    const turn = readdirSync(this.rig.onDisk()).find((name) => name.startsWith('turn-'));
    const logged = [...readFileSync(this.rig.onDisk('log'), 'latin1').matchAll(/turn-(\d+);/g)].at(-1)?.[1];
    if (turn && logged)
      assert.ok(Number(logged) >= Number(turn.slice(5)), `${turn} came before its line in the log`);
  }

  #nextStep() {
    const { model, random } = this;
    const { sys, mounted } = this.rig;
    const named = (start) => Object.keys(model).filter((name) => name.startsWith(start));
    const [entries, [turn]] = [named('entry-'), named('turn-')];
    const [fresh, old] = [`entry-${this.changes}`, random.pick(entries)];
    const data = `${fresh};`.repeat(random.pick([1, 10, 500, 15_000]));
    const append = (text) => ({
      edits: { log: model.log + text },
      perform: () => appendFile(sys, mounted('log'), text),
    });
    const write = (name) => ({
      edits: { [name]: data },
      growing: name,
      perform: () => sys.writeFile(mounted(name), data),
    });
    const rename = (from, to) => ({
      edits: { [from]: undefined, [to]: model[from] },
      perform: () => sys.rename(mounted(from), mounted(to)),
    });
    const nextTurn = `turn-${this.#turn}`;
    if (nextTurn !== turn && model.log.endsWith(`${nextTurn};`)) return rename(turn, nextTurn);
    const steps = {
      turn: () => append(`turn-${++this.#turn};`),
      append: () => append(`${fresh};`),
      emptyLog: () => ({ edits: { log: '' }, perform: () => sys.truncate(mounted('log'), 0) }),
      mkdir: () => ({ edits: { [fresh]: DIRECTORY }, perform: () => sys.mkdir(mounted(fresh), 0o755) }),
      create: () => write(fresh),
      overwrite: () => write(model[old] === DIRECTORY ? fresh : old),
      rename: () => rename(old, fresh),
      remove: () => ({
        edits: { [old]: undefined },
        perform: () => sys[model[old] === DIRECTORY ? 'rmdir' : 'unlink'](mounted(old)),
      }),
    };
    return steps[
      random.pick([
        ...(model.log.length < MAX_LOG_BYTES ? ['append', 'turn'] : ['emptyLog']),
        ...(entries.length < MAX_ENTRIES
          ? ['mkdir', 'create', 'overwrite'].slice(0, entries.length > 0 ? 3 : 2)
          : []),
        ...(entries.length > 0 ? ['rename', 'remove'] : []),
      ])
    ]();
  }
}

/** Each round of faults has the ones that need no new process `linkShare` times as often as usual. */
export async function runStorm(t, { faults, seed, linkShare = 1 }) {
  const rig = await writingBack(t, 'touch log turn-0', { link: { roundTripMs: 2 } });
  const program = new Program(rig, seededRandom(`${seed}/program`));
  const random = seededRandom(seed);
  Object.assign(rig, { program, random });
  const weighted = ([name, fault]) => [
    name,
    { ...fault, weight: fault.weight * (/killed|restarted/.test(name) ? 1 : linkShare) },
  ];
  const table = Object.fromEntries(
    Object.entries({ ...FAULTS, 'client killed': CLIENT_KILLED }).map(weighted),
  );
  const history = [];
  let failure;
  const ended = program.run().catch((error) => (failure = error));
  const report = () => `seed ${seed}, fault ${history.length}, after ${history.slice(-3).join(', ')}`;

  /** Until the server has a change that was made after the fault. */
  async function recovery() {
    const { connections } = rig.relay.counts();
    const [goal, { bytesDown }] = [program.changes + 2, rig.relay.counts()];
    const hasAdvanced = () =>
      failure || (program.changes >= goal && rig.relay.counts().bytesDown > bytesDown + 1000);
    await pollUntil(`progress (${report()}, ${connections} connections)`, hasAdvanced, {
      timeoutMs: 25_000,
      intervalMs: 2,
    });
    if (failure) throw new Error(`${report()}\n${rig.mount.process.output.slice(-2000)}`, { cause: failure });
  }

  try {
    for (const name of shuffledRounds(random, table)) {
      if (history.length === faults) break;
      history.push(name);
      await sleep(random.int(0, 10));
      program.mayFail = program.isHeld = table[name].kills === true;
      await table[name].inflict(Object.assign(rig, { seed: `${seed}/${history.length}` }));
      program.isHeld = false;
      await recovery();
    }
  } finally {
    program.isStopping = true;
  }
  await ended;
  assert.ifError(failure);
  assert.equal((await statusOf(rig.mount)).writeBack.refused, 0);
  const kills = history.filter((name) => table[name].kills).length;
  t.diagnostic(
    `${faults} faults, ${kills} of them kills; ${program.changes} changes, ${program.checks} comparisons, ${program.failures} calls cut off`,
  );
}
