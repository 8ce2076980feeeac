// Lets a journalled change reach its file even if somebody has moved the file on the server. The journal has only a
// path, so while more changes may come, the server is asked to hold the file by a handle. Without a handle, a stale
// path is mended from the server's notices.
import { type BatchEntry, type FileRef, placesOf, refsOf } from '../../../protocol/changes';
import { LIMITS } from '../../../protocol/limits';
import { childPath, directoryOf, isRegular } from '../../../protocol/structs';
import type { Layer, Node } from '../../cache/cache';
import { MAX_ATTEMPTS, type Remote } from '../../remote/remote';
import { BATCH_ITEMS } from '../queue';
import type { Backlog, Queued } from './backlog';

/** Strips the trailing names that both paths share, which leaves the directory that was moved. */
function movedPart(from: string, to: string): [string, string] {
  const [a, b] = [from.split('/'), to.split('/')];
  while (a.length > 1 && b.length > 1 && a.at(-1) === b.at(-1)) [a, b].forEach((names) => names.pop());
  return [a.join('/'), b.join('/')];
}

export class RenameTracker {
  /** The files that the server holds. `after` is the number of the change that the `hold` followed. */
  private readonly held = new Map<Node, { handle: number; after: number }>();
  private readonly idle: number[] = [];
  private mended = { number: 0, times: 0 };

  constructor(
    private readonly remote: Remote,
    private readonly backlog: Backlog,
    private readonly layers: ReadonlyMap<number, Layer>,
  ) {}

  /** Puts existing handles into the batch's changes. Returns `hold` entries for the files that need one. */
  holdFilesOf(batch: Queued[]): BatchEntry[] {
    this.closeIdle();
    const lastChanges = new Map<Node, Queued>();
    for (const queued of batch) {
      const node = this.layers.get(queued.number)?.subject;
      if (!node || queued.lacksDependency || queued.isHandedOver) continue;
      const { change } = queued;
      if ('file' in change)
        change.file.handle = this.held.get(node)?.handle ?? this.remote.files.handleOf(node);
      lastChanges.set(node, queued);
    }
    return [...lastChanges]
      .filter(([node, { number }]) => this.needsHolding(node, number, batch[0]?.number ?? 0))
      .slice(BATCH_ITEMS - LIMITS.changesPerBatch)
      .map(([node, { number, history }]) => {
        const handle = this.held.get(node)?.handle ?? this.remote.newHandle();
        this.held.set(node, { handle, after: number });
        const file = {
          handle: 0,
          path: history.path,
          ino: 0n,
          generation: 0,
          after: number,
          expects: undefined,
        };
        return { number: 0, change: { kind: 'hold', file, handle } };
      });
  }

  /** Call it when the file's changes have been answered, and when it is closed. */
  releaseIfIdle(node: Node): void {
    const held = this.held.get(node);
    if (!held || node.pending || node.writerCount > 0) return;
    this.held.delete(node);
    this.idle.push(held.handle);
  }

  /** Forgets the handles of the files that the pins answer for now, since their delivery may replace them. */
  releasePinned(): void {
    for (const [node, { handle }] of this.held) {
      if (!this.remote.isHeld(node)) continue;
      this.held.delete(node);
      this.idle.push(handle);
    }
  }

  /** Closes released handles. Called with each batch, so that they share its packet, and once a second. */
  closeIdle(): void {
    for (const handle of this.idle.splice(0)) this.remote.closeHandle(handle);
  }

  onNewSession(): void {
    this.held.clear();
    this.idle.length = 0;
  }

  /** Mends the stale paths of the backlog's first change. False if no other path is known. */
  mend(queued: Queued): boolean {
    const { number, change } = queued;
    const layer = this.layers.get(number);
    this.mended = { number, times: this.mended.number === number ? this.mended.times + 1 : 1 };
    if (!layer || this.mended.times > MAX_ATTEMPTS) return false;
    const before = refsOf(change).map(({ path }) => path);
    for (const [index, { dir }] of placesOf(change).entries())
      this.onDirectoryFound(dir.path, layer.entries[index]?.parent);
    if ('file' in change) this.mendFile(change.file, layer.subject, queued);
    return refsOf(change).some(({ path }, index) => path !== before[index]);
  }

  private needsHolding(node: Node, lastInBatch: number, firstInBatch: number): boolean {
    // A resent batch repeats its `hold` entries, because the first try may have stopped before them.
    if (!this.remote.link.connected || (this.held.get(node)?.after ?? Infinity) < firstInBatch) return false;
    const hasMoreComing = (node.pending?.own ?? 0) > lastInBatch || node.writerCount > 0;
    return isRegular(node.attr.mode) && node.attr.nlink > 0 && hasMoreComing;
  }

  private mendFile(ref: FileRef, node: Node, { change, parent }: Queued): void {
    const name = node.nameOnServer;
    const dirPath = name && this.remote.pathOnServerOf(name.parent);
    if (!name || dirPath === undefined) return;
    if (name.parent.attr.ino === parent?.ino && childPath(directoryOf(ref.path), name.name) === ref.path)
      return this.onDirectoryFound(directoryOf(ref.path), name.parent);
    // Follow a renamed file only for an append or an open writer. Otherwise this could overwrite an editor's backup.
    const isAppend = change.kind === 'write' && change.isAppend;
    if (!isAppend && node.writerCount === 0) return;
    const stale = ref.path;
    for (const { number, change: later } of this.backlog.all()) {
      const isOnIt =
        'file' in later && later.file.path === stale && this.layers.get(number)?.subject === node;
      if (isOnIt) later.file.path = childPath(dirPath, name.name);
    }
  }

  /** Rewrites a moved directory's path in the whole backlog. A path that is rewritten wrongly is mended again later. */
  private onDirectoryFound(stale: string, dir: Node | undefined): void {
    const path = dir && this.remote.pathOnServerOf(dir);
    if (path === undefined || path === stale || path === '' || stale === '') return;
    const [from, to] = movedPart(stale, path);
    for (const { change } of this.backlog.all())
      for (const ref of refsOf(change))
        if (ref.path === from || ref.path.startsWith(`${from}/`)) ref.path = to + ref.path.slice(from.length);
  }
}
