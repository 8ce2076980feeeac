// With write-back, the cache shows a change before the server has made it. Each name and file that it touches
// is marked with the number of its step. Until the step is answered, whatever the server says of them is older
// than the prediction, and is ignored.
import type { Time } from '../../protocol/codec';
import { LIMITS } from '../../protocol/limits';
import { type Receipt, type Step, UNSEEN_TIME } from '../../protocol/steps';
import {
  type Attr,
  AttrFlag,
  FileType,
  type Owner,
  SETGID,
  isDirectory,
  isRegular,
} from '../../protocol/structs';
import type { Contents } from './contents';
import type { Inodes } from './inodes';
import { type Entry, type Node, type Place } from './node';
import type { Notices } from './notices';
import { onChangedHere } from './origins';
import { asShown } from './shown';
import type { Tree } from './tree';
import type { Trust } from './trust';

const DIRECTORY_BYTES = 4096;
const BLOCK_BYTES = 4096;
const SECTORS_PER_BLOCK = BLOCK_BYTES / 512;
const ACCESS_BITS = AttrFlag.read | AttrFlag.write | AttrFlag.execute;

export interface Change {
  step: number;
  /** By the server's clock. */
  time: Time;
}

export interface Prediction {
  readonly step: number;
  /** The file that the step is about. */
  readonly subject: Node;
  /** Its directories, and a file that it replaces. */
  readonly others: Node[];
  readonly entries: Entry[];
}

export interface NewFile {
  mode: number;
  link: string;
  owner: Owner;
  isForRoot: boolean;
}

const blocksFor = (bytes: number): number => Math.ceil(bytes / BLOCK_BYTES) * SECTORS_PER_BLOCK;

/** What the server's account may do with a file that it owns, or with any if it is root. */
function accessTo(mode: number, isRoot: boolean): number {
  if (!isRoot) return (mode >> 6) & ACCESS_BITS;
  return isDirectory(mode) || mode & 0o111 ? ACCESS_BITS : ACCESS_BITS & ~AttrFlag.execute;
}

export class Predictions {
  constructor(
    private readonly tree: Tree,
    private readonly trust: Trust,
    private readonly inodes: Inodes,
    private readonly contents: Contents,
    private readonly notices: Notices,
  ) {}

  make(change: Change, place: Place, { mode, link, owner, isForRoot }: NewFile): Prediction {
    const { time } = change;
    const around = place.parent.attr;
    const isDir = isDirectory(mode);
    const node = this.tree.predictFile({
      ino: this.tree.shown.newIno(),
      generation: 0,
      mode: mode | (isDir ? around.mode & SETGID : 0),
      flags: link === '' ? accessTo(mode, isForRoot) | AttrFlag.predictable : 0,
      nlink: isDir && around.nlink > 1 ? 2 : 1,
      uid: owner.uid,
      gid: around.mode & SETGID ? around.gid : owner.gid,
      rdev: 0,
      size: isDir ? DIRECTORY_BYTES : link.length,
      blocks: isDir ? blocksFor(DIRECTORY_BYTES) : 0,
      atime: time,
      mtime: time,
      ctime: time,
      link,
      ttl: LIMITS.watchedAgeMs,
      btime: around.btime && time,
      accessAcl: '',
      defaultAcl: '',
    });
    node.makingStep = change.step;
    this.trust.onFilePredicted(node, place.parent);
    this.changeName(change, node, {});
    const entry = this.setName(change, place, node, isDir ? 1 : 0);
    if (isRegular(mode)) this.contents.recordEmptied(node);
    return { step: change.step, subject: node, others: [place.parent], entries: [entry] };
  }

  link(change: Change, place: Place, node: Node): Prediction {
    this.changeName(change, node, { nlink: node.attr.nlink + 1 });
    this.trust.shortenAttributes(node);
    return {
      step: change.step,
      subject: node,
      others: [place.parent],
      entries: [this.setName(change, place, node, 0)],
    };
  }

  remove(change: Change, place: Place, node: Node): Prediction {
    this.loseName(change, node);
    const entry = this.setName(change, place, undefined, node.directory ? -1 : 0);
    return { step: change.step, subject: node, others: [place.parent], entries: [entry] };
  }

  rename(change: Change, from: Place, to: Place, moved: Node, replaced: Node | undefined): Prediction {
    const { trust } = this;
    const subdirectories = moved.directory ? 1 : 0;
    const kernelMayMoveAnother = !trust.kernelAgreesOn(from);
    this.changeName(change, moved, {});
    if (replaced) this.loseName(change, replaced);
    const source = this.setName(change, from, undefined, -subdirectories);
    const destination = this.setName(change, to, moved, replaced ? 0 : subdirectories);
    if (kernelMayMoveAnother) trust.forceKernelToDropName(destination, 'revalidate');
    if (from.parent !== to.parent) trust.onKernelMovedName(destination);
    const others = [from.parent, to.parent, ...(replaced ? [replaced] : [])];
    return { step: change.step, subject: moved, others, entries: [source, destination] };
  }

  write(change: Change, node: Node, offset: number, data: Buffer): Prediction {
    const { size, blocks } = node.attr;
    const end = Math.max(size, offset + data.length);
    const newBlocks = Math.min(blocks + blocksFor(data.length), Math.max(blocksFor(end), blocks));
    if (size === 0 && !node.content) this.contents.recordEmptied(node);
    this.changeFile(change, node, { size: end, blocks: newBlocks, mtime: change.time });
    const wasKnown = node.content !== undefined || this.trust.areBlocksCurrent(node);
    this.contents.recordWrite(node, offset, data, false, wasKnown);
    return { step: change.step, subject: node, others: [], entries: [] };
  }

  set(change: Change, node: Node, wanted: Step, isForRoot: boolean): Prediction {
    const { attr } = node;
    const { uid = attr.uid, gid = attr.gid, atime = attr.atime, mtime, size } = wanted;
    const mode = wanted.mode === undefined ? attr.mode : (attr.mode & FileType.mask) | wanted.mode;
    const flags =
      wanted.mode === undefined ? attr.flags : (attr.flags & ~ACCESS_BITS) | accessTo(mode, isForRoot);
    const resized = size === undefined ? {} : { size, blocks: Math.min(attr.blocks, blocksFor(size)) };
    this.changeFile(change, node, { mode, flags, uid, gid, atime, ...resized, ...(mtime && { mtime }) });
    if (size !== undefined) this.contents.recordResize(node, size);
    this.inodes.onAccessChanged(node, attr);
    return { step: change.step, subject: node, others: [], entries: [] };
  }

  onBusy(dir: Node, forMs: number): void {
    this.trust.markBusy(dir, forMs);
  }

  /** `files` is what the steps have touched, as it is after the last of them. */
  settle(answers: { prediction: Prediction; receipt: Receipt }[], files: Attr[], sentAt: number): void {
    const freed = new Set<Node>();
    for (const { prediction, receipt } of answers) {
      this.onAnswered(prediction, receipt, sentAt);
      for (const node of [prediction.subject, ...prediction.others])
        if (node.pendingStep === prediction.step) freed.add(node);
    }
    const isUncertain = answers.some(({ receipt }) => receipt.outcome !== 'done' || receipt.repeated);
    const real = new Map(files.map((attr) => [attr.ino, attr]));
    for (const node of freed) this.free(node, real.get(node.attr.ino));
    // Any prediction may have been wrong, and news that was ignored meanwhile will not come again.
    if (isUncertain) this.notices.invalidateEverything();
  }

  private onAnswered({ step, subject, others, entries }: Prediction, receipt: Receipt, sentAt: number): void {
    const isDone = receipt.outcome === 'done';
    if (subject.makingStep === step) {
      subject.makingStep = 0;
      if (isDone) this.tree.identify(subject, receipt.left);
      if (subject.directory) this.trust.onDirectoryMade(subject, sentAt, receipt.ttl);
    }
    for (const node of [subject, ...others]) {
      if (node.ownStep === step) node.ownStep = 0;
      if (node.namingStep === step) node.namingStep = 0;
      if (!isDone) node.isMispredicted = true;
    }
    if (!isDone)
      for (const entry of new Set([...entries, ...subject.entries])) this.tree.listener?.onUndone(entry);
    if (receipt.left.mtime.seconds === UNSEEN_TIME.seconds) subject.isMispredicted = true;
    for (const entry of entries) {
      if (entry.pendingStep !== step) continue;
      entry.pendingStep = 0;
      entry.heardAt = ++this.tree.sequence;
      this.trust.onNameChangedHere(entry);
    }
  }

  private free(node: Node, real: Attr | undefined): void {
    const { tree } = this;
    const { mtime, ctime, size, nlink, generation } = node.attr;
    const isDescribed = real?.generation === generation;
    // Somebody had moved the file that was to be replaced, and the server has told of its new name.
    const hasSurvived = !isDescribed && nlink === 0 && node.entries.length > 0;
    const isMispredicted = node.isMispredicted || hasSurvived;
    const wasRight = !isMispredicted && (isDescribed || !node.directory);
    node.pendingStep = 0;
    node.isMispredicted = false;
    node.shown ??= { generation, made: undefined, times: undefined };
    node.shown.times = wasRight ? { mtime, ctime, size, realCtime: undefined } : undefined;
    if (!wasRight && !node.directory) this.contents.discard(node);
    if (isDescribed) this.inodes.update(node, real, 'tell-kernel');
    else if (nlink > 0 || hasSurvived) this.inodes.invalidate(node);
    if (!isMispredicted) onChangedHere(node);
    if (!wasRight) this.trust.dropKernelAttributes(node);
    if (wasRight && node.attr.nlink === 0) tree.retire(node);
    if (node.attr.nlink > 0) tree.shown.keep(node.attr, node.shown);
    else tree.shown.forget(node.attr, node.shown);
    // It may have been passed over for eviction.
    if (node.directory) tree.onGrown(node);
    tree.collect(node);
  }

  private predict({ step, time }: Change, node: Node, changed: Partial<Attr>): void {
    const { attr, shown } = node;
    const { mtime, size } = asShown(attr, shown);
    const flags = (changed.flags ?? attr.flags) & ~AttrFlag.timesReliable;
    node.attr = { ...attr, mtime, size, ctime: time, ...changed, flags };
    node.pendingStep = step;
    if (shown) shown.times = undefined;
  }

  private changeFile(change: Change, node: Node, changed: Partial<Attr>): void {
    this.predict(change, node, changed);
    node.ownStep = change.step;
  }

  private changeName(change: Change, node: Node, changed: Partial<Attr>): void {
    this.changeFile(change, node, changed);
    node.namingStep = change.step;
  }

  private loseName(change: Change, node: Node): void {
    this.changeName(change, node, { nlink: node.directory ? 0 : node.attr.nlink - 1 });
    this.trust.shortenAttributes(node);
  }

  private setName(change: Change, place: Place, node: Node | undefined, subdirectories: number): Entry {
    const { parent } = place;
    const { nlink } = parent.attr;
    // Some file systems do not count subdirectories, and then always say 1.
    this.predict(change, parent, { mtime: change.time, nlink: nlink > 1 ? nlink + subdirectories : nlink });
    const entry = this.tree.setOwnEntry(place, node);
    entry.pendingStep = change.step;
    return entry;
  }
}
