// Records in the store that the server has made a delivered change. Programs may have changed the file again since.
import { hasSameIdentity } from '../../protocol/identity';
import { type Attr, AttrFlag, isRegular } from '../../protocol/structs';
import { sameSizeAndMtime } from '../cache/cache';
import type { ConsignedOutcome } from '../changes/changes';
import {
  CHANGED_HERE,
  type PinStore,
  type Receipt,
  State,
  type StoredFile,
  type Version,
  isStoredDirectory,
} from '../pin-store/pin-store';
import { type ServerTree, type TreeListener, lasting } from './server-tree';
import { sameAttributes, sameContent } from './versions';

/** The attributes from the end of the batch may show a later change by somebody else, which must stay news. */
function attributesAfter({ file, left }: ConsignedOutcome, expected: Attr): Attr {
  const isAsLeft =
    file && hasSameIdentity(file, left) && (!isRegular(file.mode) || sameSizeAndMtime(file, left));
  return isAsLeft ? lasting(file) : { ...expected, ...left, flags: expected.flags & ~AttrFlag.timesReliable };
}

export class Receipts {
  constructor(
    private readonly store: PinStore,
    private readonly tree: ServerTree,
    private readonly listener: TreeListener,
  ) {}

  /** Call it within a transaction. */
  record({ kind, file: id, dir, name, from, sent }: Receipt, outcome: ConsignedOutcome): void {
    const { names, files } = this.store;
    const file = files.find(id);
    if (kind === 'none' || !file) return;
    if (sent && (kind === 'put' || kind === 'attributes')) this.onSent(file, sent, outcome, kind);
    else if (outcome.file && file.base && hasSameIdentity(outcome.file, file.base.attr))
      this.onNamed(file, outcome.file);
    if (kind === 'attributes') return;
    const now = kind === 'remove' ? 0 : id;
    names.set(names.at(dir, name), { base: now, theirs: now });
    if (from) names.set(names.at(from.dir, from.name), { base: 0, theirs: 0 });
    if (isStoredDirectory(file) && kind !== 'put') this.tree.onDirectoryMoved();
    if (isStoredDirectory(file) && kind === 'put') this.listener.onDirectoryFound(id, true);
    for (const attr of [outcome.dir, outcome.newDir]) {
      const around = attr && this.tree.find(attr);
      if (around && attr) this.onNamed(around, attr);
    }
  }

  /** A change of names has moved the times of the file. Anything else that differs is the server's news. */
  private onNamed(file: StoredFile, given: Attr): void {
    const { mine, base } = file;
    if (!base) return;
    const { ctime, nlink, mtime, size, blocks } = given;
    const moved = isStoredDirectory(file) ? { ctime, nlink, mtime, size, blocks } : { ctime, nlink };
    file.base = { ...base, attr: { ...base.attr, ...moved } };
    if (!(file.state & CHANGED_HERE) && mine.attr.nlink > 0) {
      file.mine = file.base;
      this.listener.onIdentified(mine.attr, file.mine.attr);
    }
    this.store.files.save(file);
    this.tree.recordVersion(file, given, 'notice');
  }

  private onSent(
    file: StoredFile,
    sent: Version,
    outcome: ConsignedOutcome,
    kind: 'put' | 'attributes',
  ): void {
    const { contents, blocks, files } = this.store;
    contents.fold(file);
    const { mine, base: old } = file;
    const attr = attributesAfter(outcome, sent.attr);
    const isInPlace = old !== undefined && hasSameIdentity(old.attr, attr);
    if (old && !isInPlace) this.splitOff(file, old);
    const base = (file.base = {
      attr,
      sum: kind === 'put' ? sent.sum : (old?.sum ?? sent.sum),
      xattrs: sent.xattrs,
    });
    const hasData = kind === 'put' && sameContent(mine, sent);
    // A new directory gets its mode and mtime once it is filled.
    const hasAttributes = sameAttributes(mine, sent) && !(kind === 'put' && isStoredDirectory(file));
    if (kind === 'put') blocks.onDelivered(file.id, hasData);
    file.state &= ~((hasData ? State.edited : 0) | State.retouched | State.arrived | State.wanted);
    if (!hasAttributes) file.state |= State.retouched;
    const { ino, generation } = attr;
    // A new file on the server has no links but those that are still to be sent.
    const isNew = !isInPlace && !isStoredDirectory(file);
    const nlink = isNew ? this.store.names.of(file.id, 'mine').length : mine.attr.nlink;
    const isAgreed = !(file.state & CHANGED_HERE) && (isStoredDirectory(file) || nlink === attr.nlink);
    file.mine = isAgreed ? base : { ...mine, attr: { ...mine.attr, ino, generation, nlink } };
    file.theirs = undefined;
    blocks.removeFrom(-file.id, 0);
    files.save(
      file,
      isInPlace && kind === 'put' && isRegular(attr.mode) ? State.unconfirmed : 0,
      isInPlace ? 0 : State.unconfirmed,
    );
    this.listener.onIdentified(mine.attr, file.mine.attr);
  }

  /** The file is a new one on the server now. Its other names there still lead to the old one. */
  private splitOff(file: StoredFile, old: Version): void {
    const { names, files } = this.store;
    const left = [...names.of(file.id, 'base'), ...names.of(file.id, 'theirs')];
    if (left.length === 0) return;
    const { id } = files.add(file.pin, State.lacking, { ...old, sum: '' }, true);
    for (const { dir, name } of left) {
      const now = names.at(dir, name);
      names.set(now, {
        base: now.base === file.id ? id : now.base,
        theirs: now.theirs === file.id ? id : now.theirs,
      });
    }
  }
}
