// Makes seeded changes on a mount until standard input closes, and after each one compares the
// server's disk with a model. Arguments: MOUNT EXPORT KILL_EPOCH_FILE SEED LANES. Prints a line for each
// change: the lane's number, then "ok" or "unknown".
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import {
  appendFile,
  mkdir,
  open,
  readFile,
  readdir,
  rename,
  rmdir,
  unlink,
  writeFile,
} from 'node:fs/promises';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { seededRandom } from '../../support/random.mjs';

const [mountPath, exportPath, killEpochFile, seed, laneCount] = process.argv.slice(2);
const DIRECTORY = 'directory';
const MAX_ENTRIES = 8;
const MAX_LOG_BYTES = 20_000;
const HELD_BYTES = 400_000;

/** Odd from just before a kill until every lane has recovered from it. */
const killEpoch = () => fs.statSync(killEpochFile).size;

const digest = (value) =>
  value === DIRECTORY ? value : `${value.length} bytes, ${createHash('md5').update(value).digest('hex')}`;
const summary = (tree) => Object.fromEntries([...tree].map(([name, value]) => [name, digest(value)]));

/** One directory, changed by one call at a time. The model maps names to contents or DIRECTORY. */
class Lane {
  model = new Map([
    ['log', Buffer.alloc(0)],
    ['held', Buffer.alloc(HELD_BYTES)],
  ]);
  serial = 0;

  constructor(number) {
    this.number = number;
    this.random = seededRandom(`${seed}/${number}`);
  }

  at = (name) => join(mountPath, `${this.number}`, name);

  readDisk() {
    const directory = join(exportPath, `${this.number}`);
    const read = (entry) => (entry.isDirectory() ? DIRECTORY : fs.readFileSync(join(directory, entry.name)));
    return new Map(
      fs.readdirSync(directory, { withFileTypes: true }).map((entry) => [entry.name, read(entry)]),
    );
  }

  /**
   * `edits` is what the step does to the model. Only a step with `unrepeatable` may fail, only with
   * EIO and only at a kill; then it may be undone, done, or have written a prefix of `growing`.
   */
  nextStep() {
    const { model, random, at } = this;
    const fresh = `entry-${this.serial++}`;
    const entries = [...model.keys()].filter((name) => name.startsWith('entry-'));
    const old = random.pick(entries);
    const data = random.bytes(random.pick([1, 100, 5000, 300_000]));
    const steps = {
      append: () => {
        const record = `${fresh};`;
        const edits = { log: Buffer.concat([model.get('log'), Buffer.from(record)]) };
        return { edits, unrepeatable: true, perform: () => appendFile(at('log'), record) };
      },
      overwrite: () => {
        const position = random.int(0, HELD_BYTES - data.length);
        const held = Buffer.from(model.get('held'));
        data.copy(held, position);
        const perform = () =>
          this.held.write(data, 0, data.length, position).then(() => this.held.datasync());
        return { edits: { held }, perform };
      },
      emptyLog: () => ({ edits: { log: Buffer.alloc(0) }, perform: () => fs.promises.truncate(at('log')) }),
      mkdir: () => ({ edits: { [fresh]: DIRECTORY }, unrepeatable: true, perform: () => mkdir(at(fresh)) }),
      create: () => ({
        edits: { [fresh]: data },
        unrepeatable: true,
        growing: fresh,
        perform: () => writeFile(at(fresh), data, { flag: 'wx' }),
      }),
      rename: () => ({
        edits: { [old]: undefined, [fresh]: model.get(old) },
        unrepeatable: true,
        perform: () => rename(at(old), at(fresh)),
      }),
      remove: () => ({
        edits: { [old]: undefined },
        unrepeatable: true,
        perform: () => (model.get(old) === DIRECTORY ? rmdir : unlink)(at(old)),
      }),
    };
    const kind = random.pick([
      'overwrite',
      ...(model.get('log').length < MAX_LOG_BYTES ? ['append', 'append'] : ['emptyLog']),
      ...(entries.length < MAX_ENTRIES ? ['mkdir', 'create'] : []),
      ...(entries.length > 0 ? ['rename', 'remove'] : []),
    ]);
    return { title: `lane ${this.number}, step ${this.serial}, ${kind}`, ...steps[kind]() };
  }

  async change() {
    const { title, edits, unrepeatable, growing, perform } = this.nextStep();
    const done = new Map([...this.model, ...Object.entries(edits)]);
    for (const [name, value] of done) if (value === undefined) done.delete(name);
    const epoch = killEpoch();
    const error = await perform().then(
      () => undefined,
      (failure) => failure,
    );
    const disk = this.readDisk();
    const outcomes = [done];
    if (error) {
      const nearKill = epoch % 2 === 1 || killEpoch() !== epoch;
      assert.ok(unrepeatable && nearKill && error.code === 'EIO', `${title}: ${error.message}`);
      outcomes.push(this.model);
      if (disk.has(growing))
        outcomes.push(new Map(done).set(growing, edits[growing].subarray(0, disk.get(growing).length)));
    }
    const matches = (outcome) => isDeepStrictEqual(summary(outcome), summary(disk));
    assert.deepEqual({ title, ...summary(disk) }, { title, ...summary(outcomes.find(matches) ?? done) });
    this.model = disk;
    console.log(`${this.number} ${error ? 'unknown' : 'ok'}`);
  }

  async readBack() {
    assert.deepEqual((await readdir(this.at('.'))).sort(), [...this.model.keys()].sort());
    const [name, contents] = this.random.pick([...this.model].filter(([, value]) => value !== DIRECTORY));
    assert.equal(digest(await readFile(this.at(name))), digest(contents), `${this.at(name)} reads wrong`);
  }

  async run() {
    await mkdir(this.at('.'));
    for (const [name, contents] of this.model) await writeFile(this.at(name), contents);
    this.held = await open(this.at('held'), 'r+');
    while (!process.stdin.readableEnded) {
      await this.change();
      if (this.random.chance(0.25)) await this.readBack();
    }
    await this.held.close();
    assert.deepEqual(summary(this.readDisk()), summary(this.model));
  }
}

process.stdin.resume();
await Promise.all(Array.from({ length: Number(laneCount) }, (_, number) => new Lane(number).run()));
