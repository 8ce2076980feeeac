// With write-back, programs see a change before the server has made it. Each such change is a layer on top of the
// server's tree, with an effect on a few nodes and entries.
//
// Such a node or entry keeps the server's state as its `base`, and shows that with all effects applied. Replies and
// notices go on updating the base. When a change is answered, its layer is lifted: merged into the base if it was done,
// and otherwise dropped, so that the later layers are replayed without it.
import { type Outcome, UNSEEN_TIME } from '../../protocol/changes';
import type { Time } from '../../protocol/codec';
import { invariant } from '../../protocol/invariants';
import { type Attr, type Owner, copyOfAttr, isRegular } from '../../protocol/structs';
import type { BlockStore } from './block-store';
import * as effects from './effects';
import type { Inodes } from './inodes';
import type { LocalChangeOf } from './local-change';
import {
  type Effect,
  type Entry,
  type Node,
  type Pending,
  type Place,
  directoryOf,
  lastKnownAt,
} from './node';
import { onChangedHere } from './origins';
import type { Tree } from './tree';
import type { Trust } from './trust';

export type PredictableChange = LocalChangeOf<
  'create' | 'mkdir' | 'symlink' | 'link' | 'rename' | 'unlink' | 'rmdir' | 'write' | 'setattr'
>;

export interface Layer {
  /** The change's number in its journal. */
  readonly number: number;
  /** The file that the change is about. */
  readonly subject: Node;
  /** One for each effect on a node: the subject, its directories, and a file that it replaces. */
  readonly nodes: Node[];
  /** The entries of the change's `at` and `to`. */
  readonly entries: Entry[];
}

export interface Circumstances {
  number: number;
  /** By the server's clock. */
  time: Time;
  /** The account that the server accesses files as. */
  account: Owner;
}

function occupantOf(place: Place): Node {
  const node = lastKnownAt(place);
  invariant(node, 'a change returns early only if the cache shows that it will succeed');
  return node;
}

export class Overlay {
  constructor(
    private readonly tree: Tree,
    private readonly trust: Trust,
    private readonly inodes: Inodes,
    private readonly blocks: BlockStore,
  ) {}

  add(change: PredictableChange, { number, time, account }: Circumstances): Layer {
    const subject = this.subjectOf(change, time, account);
    const layer: Layer = { number, subject, nodes: [], entries: [] };
    if (change.kind === 'write') this.write(layer, change, time);
    else if (change.kind === 'setattr') this.set(layer, change, time, account);
    else if (change.kind === 'rename') this.rename(layer, change, time);
    else if (change.kind === 'link') this.link(layer, change.at, time);
    else if (change.kind === 'unlink' || change.kind === 'rmdir') this.remove(layer, change.at, time);
    else this.make(layer, change.at, time);
    return layer;
  }

  /** Lifts the oldest layers. `files` has the attributes of what their changes touched, after the last of them. */
  lift(answers: { layer: Layer; outcome: Outcome }[], files: (Attr | undefined)[], sentAt: number): void {
    const touched = new Set(answers.flatMap(({ layer }) => layer.nodes));
    for (const { layer, outcome } of answers) {
      const { subject } = layer;
      const isDone = outcome.status === 'done';
      if (subject.pending?.making === layer.number) {
        if (isDone) this.tree.identify(subject, outcome.left);
        const ttl = outcome.isEmpty ? (files[outcome.file ?? -1]?.ttl ?? 0) : 0;
        if (subject.directory) this.trust.onDirectoryMade(subject, sentAt, ttl);
      }
      for (const node of layer.nodes) this.liftFromNode(node, layer.number, isDone);
      if (subject.pending && outcome.left.mtime.seconds === UNSEEN_TIME.seconds)
        subject.pending.isMispredicted = true;
      if (!isDone) this.onUndone(layer);
      for (const entry of layer.entries) this.liftFromEntry(entry, layer.number, outcome);
    }
    const described = new Map(files.map((attr) => [attr?.ino, attr]));
    for (const node of touched) {
      const attr = described.get(node.attr.ino);
      const real = attr?.generation === node.attr.generation ? attr : undefined;
      if (node.pending?.effects.length === 0) this.uncover(node, real);
      else this.rebase(node, real);
    }
  }

  onBusy(dir: Node, forMs: number): void {
    this.trust.markBusy(dir, forMs);
  }

  private subjectOf(change: PredictableChange, time: Time, account: Owner): Node {
    if ('file' in change) return change.file.node;
    if (!('owner' in change)) return occupantOf(change.at);
    return this.tree.predictFile(
      effects.newFile(change, change.at.parent.attr, this.tree.shown.newIno(), time, account),
    );
  }

  private make(layer: Layer, at: Place, time: Time): void {
    const { subject, number } = layer;
    this.trust.onFilePredicted(subject, at.parent);
    this.affectFile(layer, subject, effects.moved(time), 'naming').making = number;
    this.setName(layer, at, subject, effects.namesChanged(time, subject.directory ? 1 : 0));
    if (isRegular(subject.attr.mode)) this.blocks.recordResize(subject, 0, true);
  }

  private link(layer: Layer, at: Place, time: Time): void {
    this.affectFile(layer, layer.subject, effects.linked(time), 'naming');
    this.trust.shortenAttributes(layer.subject);
    this.setName(layer, at, layer.subject, effects.namesChanged(time, 0));
  }

  private remove(layer: Layer, at: Place, time: Time): void {
    this.loseName(layer, layer.subject, time);
    this.setName(layer, at, undefined, effects.namesChanged(time, layer.subject.directory ? -1 : 0));
  }

  private rename(layer: Layer, { at, to }: LocalChangeOf<'rename'>, time: Time): void {
    const { trust } = this;
    const [moved, replaced] = [layer.subject, lastKnownAt(to)];
    const subdirectories = moved.directory ? 1 : 0;
    const kernelMayMoveAnother = !trust.kernelAgreesOn(at);
    this.affectFile(layer, moved, effects.moved(time), 'naming');
    if (replaced) this.loseName(layer, replaced, time);
    this.setName(layer, at, undefined, effects.namesChanged(time, -subdirectories));
    const destination = this.setName(
      layer,
      to,
      moved,
      effects.namesChanged(time, replaced ? 0 : subdirectories),
    );
    if (kernelMayMoveAnother) trust.forceKernelToDropName(destination, 'revalidate');
    if (at.parent !== to.parent) trust.onKernelMovedName(destination);
  }

  private write(layer: Layer, { offset, data }: LocalChangeOf<'write'>, time: Time): void {
    const node = layer.subject;
    if (node.attr.size === 0 && !node.blocks?.isCurrent) this.blocks.recordResize(node, 0, true);
    this.blocks.recordWrite(node, offset, data, false);
    this.affectFile(layer, node, effects.written(time, offset, data.length));
  }

  private set(layer: Layer, change: LocalChangeOf<'setattr'>, time: Time, account: Owner): void {
    const node = layer.subject;
    const before = node.attr;
    if (change.mtime.set !== 'keep') this.blocks.beforeEdit(node);
    if (change.size !== undefined) this.blocks.recordResize(node, change.size, true);
    this.affectFile(layer, node, effects.set(time, change, account));
    this.inodes.onAccessChanged(node, before);
  }

  private loseName(layer: Layer, node: Node, time: Time): void {
    this.affectFile(layer, node, effects.unlinked(time), 'naming');
    this.trust.shortenAttributes(node);
  }

  private affect({ number, nodes }: Layer, node: Node, effect: Effect): Pending {
    const { attr, shown } = node;
    const times = shown?.times;
    node.pending ??= { base: attr, effects: [], own: 0, naming: 0, making: 0, isMispredicted: false };
    node.pending.effects.push({ number, effect });
    node.attr = effect(
      times ? Object.assign(copyOfAttr(attr), { mtime: times.mtime, size: times.size }) : attr,
    );
    if (shown) shown.times = undefined;
    nodes.push(node);
    return node.pending;
  }

  private affectFile(layer: Layer, node: Node, effect: Effect, what?: 'naming'): Pending {
    const pending = this.affect(layer, node, effect);
    pending.own = layer.number;
    if (what === 'naming') pending.naming = layer.number;
    return pending;
  }

  private setName(layer: Layer, place: Place, node: Node | undefined, onDirectory: Effect): Entry {
    this.affect(layer, place.parent, onDirectory);
    const entry = this.tree.setOwnEntry(place, node, layer.number);
    layer.entries.push(entry);
    return entry;
  }

  private liftFromNode({ pending, attr: { ino, generation } }: Node, number: number, isDone: boolean): void {
    const lifted = pending?.effects.shift();
    invariant(
      pending && lifted?.number === number,
      'changes are answered in the order in which they were made',
    );
    if (isDone) pending.base = Object.assign(lifted.effect(pending.base), { ino, generation });
    else pending.isMispredicted = true;
    if (pending.own === number) pending.own = 0;
    if (pending.naming === number) pending.naming = 0;
    if (pending.making === number) pending.making = 0;
  }

  private liftFromEntry(entry: Entry, number: number, { status, isRepeat }: Outcome): void {
    const { tree, trust } = this;
    const { pending } = entry;
    const lifted = pending?.effects.shift();
    invariant(
      pending && lifted?.number === number,
      'changes are answered in the order in which they were made',
    );
    if (status === 'done') tree.setBase(entry, lifted.node);
    // A refusal shows that the base was wrong. A repeated change may have overwritten a newer notice in the base.
    pending.isInDoubt ||= status !== 'done' || isRepeat;
    if (pending.effects.length > 0) return;
    tree.uncover(entry);
    if (!pending.isInDoubt) return trust.onNameChangedHere(entry);
    tree.invalidate(entry);
    trust.expireListing(directoryOf(entry.parent));
  }

  private onUndone({ subject, entries }: Layer): void {
    for (const entry of new Set([...entries, ...subject.entries])) this.tree.listener?.onUndone(entry);
    // The cause may be that the file has moved on the server, or that the directory is not empty there.
    for (const entry of subject.entries) if (!entry.pending) this.tree.invalidate(entry);
    if (subject.directory) this.trust.expireListing(subject.directory);
  }

  /** Updates the base of a node that still has layers, and replays them if the prediction was wrong. */
  private rebase(node: Node, real: Attr | undefined): void {
    const { pending } = node;
    if (real) this.inodes.update(node, real, 'tell-kernel');
    if (!pending?.isMispredicted) return;
    node.attr = pending.effects.reduce((attr, { effect }) => effect(attr), pending.base);
    this.trust.dropKernelAttributes(node);
  }

  /** Switches the node back to the server's attributes, once its last layer is lifted. */
  private uncover(node: Node, real: Attr | undefined): void {
    const { tree } = this;
    const { mtime, ctime, size, nlink, generation } = node.attr;
    const base = node.pending?.base;
    // Somebody had moved the file that was to be replaced, and the server has told of its new name.
    const hasSurvived = !real && nlink === 0 && node.entries.length > 0;
    const isMispredicted = node.pending?.isMispredicted || hasSurvived;
    const wasRight = !isMispredicted && (real !== undefined || !node.directory);
    node.pending = undefined;
    node.shown ??= { generation, made: undefined, times: undefined };
    node.shown.times = wasRight ? { mtime, ctime, size, realCtime: undefined } : undefined;
    if (!wasRight && !node.directory) {
      this.blocks.discard(node);
      this.blocks.doubt(node, 'tell-kernel');
    }
    const latest = real ?? (isMispredicted ? base : undefined);
    if (latest) this.inodes.update(node, latest, 'tell-kernel');
    if (!real && (nlink > 0 || isMispredicted)) this.inodes.invalidate(node);
    if (!isMispredicted) onChangedHere(node);
    if (!wasRight) this.trust.dropKernelAttributes(node);
    if (wasRight && node.attr.nlink === 0) tree.retire(node);
    if (node.attr.nlink > 0) tree.shown.keep(node.attr, node.shown);
    else tree.shown.forget(node.attr, node.shown);
    // Eviction skips a directory with layers, so put it back into the budget.
    if (node.directory) tree.onGrown(node);
    else this.blocks.settle(node);
    tree.collect(node);
  }
}
