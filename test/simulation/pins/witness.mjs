// Watches the server's directory and the stores: which marks were removed by somebody who had them before their eyes,
// and what each change of a delivery leaves on the server.
import assert from 'node:assert/strict';
import { contentsOf } from '../plain-calls.mjs';
import { product } from '../product.mjs';
import { probes } from '../write-back/probes.mjs';
import { marksIn } from './steps.mjs';
import { shorten } from './trees.mjs';

const { Changes } = product('client/changes/changes');
const emulator = product('client/pins/emulator');
const { isRegular } = product('protocol/structs');
const { Ledger } = product('server/ledger/ledger');

const DATABASE = /db(-wal|-journal)?$/;
const ENDINGS = ['', '-wal', '-journal'];

const { consign } = Changes.prototype;
Changes.prototype.consign = function (ledger, changes) {
  const describe = ({ change: { kind, file, at, to } }) =>
    [kind, file?.path, ...[at, to].map((place) => place && `${place.dir.path}/${place.name}`)]
      .filter(Boolean)
      .join(' ');
  const sent = probes.world?.witness?.sent;
  if (sent && !sent.has(ledger)) sent.set(ledger, changes.map(describe));
  return consign.call(this, ledger, changes);
};

const { write } = Ledger.prototype;
Ledger.prototype.write = function (note) {
  const witness = probes.world?.witness;
  if (witness) witness.isDelivering = witness.sent.has(this.journal);
  write.call(this, note);
};

const { emulate } = emulator;
emulator.emulate = (store, layout, change, given) => {
  const make = () => emulate(store, layout, change, given);
  const witness = given.madeOnServer ? undefined : probes.world?.witness;
  return witness ? witness.aroundLocalChange(store, change, make) : make();
};

function textIn(store, file) {
  if (!file || !isRegular(file.mine.attr.mode)) return undefined;
  try {
    return store.contents.read(file, 0, file.mine.attr.size).toString('latin1');
  } catch {
    return undefined;
  }
}

/** A delivery's temporary file keeps nothing alive: it is removed unread. */
const marksOf = (tree) =>
  new Set(
    Object.entries(tree).flatMap(([path, { data = '' }]) =>
      /\/\.netfs-.*\.tmp$/.test(path) ? [] : marksIn(data),
    ),
  );

export class Witness {
  /** By the ledger of each round of a delivery: its changes that have yet to end. */
  sent = new Map();
  /** Whether the server's present job is part of a delivery. */
  isDelivering = false;
  #tree = {};
  #synced = new Set();
  /** The marks that have been in a file with a name. */
  #named = new Set();
  #removed = new Set();
  /** Each text that a file has had on any side, and each database together with its logs. */
  #versions = new Set(['']);

  constructor(world) {
    this.world = world;
  }

  onSynced(marks) {
    for (const mark of marks) this.#synced.add(mark);
  }

  aroundLocalChange(store, change, make) {
    const { files, names } = store;
    const place = change.kind === 'rename' ? change.to : change.at;
    const dir = place && files.withIdentity(place.dir);
    const target = place
      ? files.find(dir ? names.at(dir.id, place.name).mine : 0)
      : files.withIdentity(change.file);
    const before = textIn(store, target) ?? this.#textOnServer(store, target) ?? '';
    const touched = make();
    const text = textIn(store, touched.file) ?? '';
    const left = target === touched.file && change.kind !== 'unlink' ? text : '';
    for (const mark of marksIn(before)) if (!left.includes(mark)) this.#removed.add(mark);
    const places = names.of(touched.file.id, 'mine');
    if (places.length > 0) for (const mark of marksIn(text)) this.#named.add(mark);
    this.#versions.add(text);
    for (const { dir: id, name } of dir ? [{ dir: dir.id, name: place.name }] : places) {
      if (!DATABASE.test(name)) continue;
      const textOf = (ending) =>
        textIn(store, files.find(names.at(id, name.replace(DATABASE, `db${ending}`)).mine));
      this.#versions.add(JSON.stringify(ENDINGS.map(textOf)));
    }
    return touched;
  }

  /** Whoever removes a file that was never fetched has seen only its name and size. */
  #textOnServer({ names }, file) {
    const [path] = names
      .of(file?.id ?? -1, 'base')
      .map(({ dir, name }) => `${names.pathOf(dir, 'base')}/${name}`);
    const [, { data } = {}] = Object.entries(this.#tree).find(([each]) => `work${each}` === path) ?? [];
    return data?.length === file?.mine.attr.size ? data : undefined;
  }

  /** Call it after each job, and each change by a program on the server. */
  look() {
    const [before, tree] = [this.#tree, contentsOf(this.world.top)];
    const { isDelivering } = this;
    const marks = marksOf(tree);
    this.#tree = tree;
    this.hasSeenLinks ||= Object.values(tree).some(({ nlink }) => nlink > 1);
    this.isDelivering = false;
    if (!isDelivering) for (const mark of marksOf(before)) if (!marks.has(mark)) this.#removed.add(mark);
    for (const path of new Set([...Object.keys(before), ...Object.keys(tree)])) {
      const data = tree[path]?.data;
      if (data === before[path]?.data || path.includes('/.netfs-')) continue;
      const above = path.replace(/\/[^/]*$/, '');
      const database =
        before[above] &&
        tree[above] &&
        DATABASE.test(path) &&
        ENDINGS.map((ending) => tree[path.replace(DATABASE, `db${ending}`)]?.data);
      const version = database ? JSON.stringify(database) : (data ?? '');
      for (const mark of marksIn(data ?? '')) this.#named.add(mark);
      // A database is written in place, in several system calls.
      const mayBeTorn = database && this.world.server?.isStopping;
      if (isDelivering && !mayBeTorn && !this.#versions.has(version))
        this.world.fail(`a delivery has left ${path} as it never was: ${shorten(JSON.stringify(version))}`);
      this.#versions.add(version).add(data);
    }
    this.checkRefs(tree);
  }

  checkRefs(tree) {
    for (const [path, { data = '' }] of Object.entries(tree)) {
      const [, repository] = /^(.*repo)\/refs\/\w+$/.exec(path) ?? [];
      const [, id] = /^ref (\w+);/.exec(data) ?? [];
      if (!repository || !id) continue;
      const hasIt = ([other, entry]) =>
        other.startsWith(`${repository}/objects/`) &&
        !/\/(\.netfs-|tmp_)/.test(other) &&
        entry.data?.includes(`object ${id};`);
      if (!Object.entries(tree).some(hasIt)) this.world.fail(`${path} lacks its object ${id}`);
    }
  }

  checkNothingIsLost(keptTexts) {
    const found = new Set([...marksOf(this.#tree), ...keptTexts.flatMap(marksIn), ...this.#removed]);
    const lost = [...this.#synced].filter((mark) => this.#named.has(mark) && !found.has(mark));
    assert.ok(lost.length === 0, `synced data is lost: ${lost}`);
    for (const [path, { data = '' }] of Object.entries(this.#tree))
      assert.ok(new Set(marksIn(data)).size === marksIn(data).length, `a write to ${path} was made twice`);
  }
}
