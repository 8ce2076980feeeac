// Finds where both sides have changed the same thing. It only reads the store.
import {
  type PinStore,
  ROOT,
  type StoredFile,
  type StoredName,
  isStoredDirectory,
  latestOf,
} from '../pin-store/pin-store';
import type { Groups } from './groups';
import { isEdited, isRewritten } from './versions';

const BOTH_CHANGED = 'both sides changed it';
const THEY_REMOVED = 'it was changed here, and removed or moved away on the server';
const I_REMOVED = 'it was removed here, and changed on the server';

/** The server's version will keep the name, or all the names of the group. */
export type Clash = { reason: string } & (
  | { kind: 'plain'; name: StoredName }
  | { kind: 'database'; names: [StoredName, ...StoredName[]] }
  | { kind: 'repository'; dir: number }
);

/** What one side has done in a git directory. */
interface GitWork {
  /** It has removed objects or packed refs, going by the refs that it knew. */
  hasPruned: boolean;
  hasChangedRefs: boolean;
}

export function keyOf(clash: Clash): string {
  if (clash.kind === 'repository') return `${clash.dir}`;
  const { dir, name } = clash.kind === 'plain' ? clash.name : clash.names[0];
  return `${dir}/${name}`;
}

export class Clashes {
  private readonly found = new Map<string, Clash>();

  constructor(
    private readonly store: PinStore,
    private readonly groups: Groups,
  ) {}

  /** The clash that a problem with this one name makes. */
  around(name: StoredName, reason: string): Clash {
    const { repository } = this.groups.repositoryOf(name) ?? {};
    if (repository !== undefined && repository !== ROOT)
      return { kind: 'repository', dir: repository, reason };
    const names = this.groups.databaseOf(name);
    return names ? { kind: 'database', names, reason } : { kind: 'plain', name, reason };
  }

  /** `gone` are the directories that the server has removed, and in which this client has changed something. */
  find(gone: number[]): Clash[] {
    const { names } = this.store;
    for (const name of names.changedBy('theirs')) this.checkName(name);
    for (const file of this.rewrittenFiles()) this.checkRewritten(file);
    for (const dir of gone)
      for (const name of names.in(dir)) if (name.base === 0 && name.mine !== 0) this.add(name, THEY_REMOVED);
    this.checkMovedDirectories();
    this.checkGroups();
    return [...this.found.values()];
  }

  isChangedHere({ mine, base }: StoredName): boolean {
    return mine !== base || isEdited(this.store.files.find(mine));
  }

  private add(name: StoredName, reason: string): void {
    this.record(this.around(name, reason));
  }

  private record(clash: Clash): void {
    const key = keyOf(clash);
    if (clash.kind === 'repository') clash.reason = 'both sides changed this git repository';
    if (!this.found.has(key)) this.found.set(key, clash);
  }

  /** A file that is new to this client is not among them, however often it has been written on the server. */
  private *rewrittenFiles(): Generator<StoredFile> {
    for (const list of ['arrived', 'wanted'] as const)
      for (const file of this.store.files.listed(list))
        if (isRewritten(file) && (isEdited(file) || this.store.names.of(file.id, 'base').length > 0))
          yield file;
  }

  private checkName(name: StoredName): void {
    const { mine, base, theirs } = name;
    if (mine === theirs) return;
    if (!this.isChangedHere(name)) return theirs === 0 ? undefined : this.checkIsStillHere(name);
    if (mine === 0) return this.addRemoved(name);
    if (mine === base && theirs === 0 && this.followsMove(mine)) return;
    this.add(name, theirs === 0 ? THEY_REMOVED : base === 0 ? 'both sides made it' : BOTH_CHANGED);
  }

  /** Whether the server has moved the file to a name that this client has left alone. Its edits then go with it. */
  private followsMove(file: number): boolean {
    const { names } = this.store;
    return names
      .of(file, 'theirs')
      .some(
        (name) =>
          !this.isChangedHere(name) && names.wayTo(name.dir, 'mine') && names.wayTo(name.dir, 'theirs'),
      );
  }

  private checkRewritten(file: StoredFile): void {
    const { names } = this.store;
    const mine = names.of(file.id, 'mine');
    if (isEdited(file) && mine[0]) return this.add(mine[0], BOTH_CHANGED);
    for (const name of names.of(file.id, 'theirs')) {
      if (name.base !== file.id || name.mine === file.id) continue;
      if (name.mine !== 0) this.add(name, BOTH_CHANGED);
      else if (mine.length === 0) this.addRemoved(name);
    }
    const wasRemoved = mine.length === 0 && names.of(file.id, 'base').length > 0;
    if (wasRemoved && names.of(file.id, 'theirs').every(({ base }) => base !== file.id))
      for (const name of names.of(file.id, 'theirs')) if (name.mine === name.base) this.addRemoved(name);
  }

  /** The server has put something into a directory that this client may have removed. */
  private checkIsStillHere(name: StoredName): void {
    if (this.removedAbove(name).length > 0) this.addRemoved(name);
  }

  /** If something else has taken the place of a directory above the name, the clash is about that. */
  private addRemoved(name: StoredName): void {
    const replaced = this.removedAbove(name).findLast(({ mine }) => mine !== 0);
    this.add(replaced ?? name, replaced ? BOTH_CHANGED : I_REMOVED);
  }

  /** The server's names of the directories above this name that this client has removed, from the bottom up. */
  private removedAbove({ dir }: StoredName): StoredName[] {
    const { names } = this.store;
    const removed: StoredName[] = [];
    for (let at = dir; at !== ROOT && names.of(at, 'mine').length === 0;) {
      const [name] = names.of(at, 'theirs');
      // A directory that is new to this client, or to its place, is checked by its own name.
      if (name?.base !== at || removed.some((other) => other.base === at)) break;
      removed.push(name);
      at = name.dir;
    }
    return removed;
  }

  private checkMovedDirectories(): void {
    const { names, files } = this.store;
    for (const moved of names.changedBy('theirs')) {
      if (!isStoredDirectory(files.find(moved.theirs))) continue;
      // One that both sides have made has no base, and the server may have moved it since.
      const [mine] = names.of(moved.theirs, 'mine');
      if (!mine && names.of(moved.theirs, 'base').length === 0) continue;
      const isElsewhere = mine && mine.base !== mine.mine && mine.theirs !== mine.mine;
      if (isElsewhere) this.add(mine, 'both sides moved it');
      // Each side may have moved one directory into the other.
      const above: StoredName[] = [];
      for (let name = this.groups.nameOf(moved.dir); name && !above.some(({ dir }) => dir === name?.dir);) {
        above.push(name);
        name = name.dir === moved.theirs ? undefined : this.groups.nameOf(name.dir);
      }
      const mineOnTheWay = above.find(
        (name) => name.mine !== name.base && name.mine !== name.theirs && name.mine !== 0,
      );
      if (above.at(-1)?.dir === moved.theirs && mineOnTheWay)
        this.add(mineOnTheWay, 'the sides moved two directories into each other');
    }
  }

  /** Changes to different files of one group clash too. */
  private checkGroups(): void {
    const { groups } = this;
    const theirWork = new Map<number, GitWork>();
    for (const name of this.changedNames('theirs')) {
      this.noteGitWork(theirWork, name, 'theirs');
      const names = groups.repositoryOf(name) ? undefined : groups.databaseOf(name);
      if (
        names?.some(
          (each) =>
            (this.isChangedHere(each) && each.mine !== each.theirs) ||
            isEdited(this.store.files.find(each.mine)),
        )
      )
        this.record({ kind: 'database', names, reason: 'both sides used this database' });
    }
    if (theirWork.size === 0) return;
    const myWork = new Map<number, GitWork>();
    for (const name of this.changedNames('mine')) this.noteGitWork(myWork, name, 'mine');
    for (const [dir, mine] of myWork) {
      const theirs = theirWork.get(dir);
      const isUnsafe =
        (mine.hasPruned && theirs?.hasChangedRefs) || (theirs?.hasPruned && mine.hasChangedRefs);
      if (isUnsafe && dir !== ROOT) this.record({ kind: 'repository', dir, reason: '' });
    }
  }

  private *changedNames(side: 'mine' | 'theirs'): Generator<StoredName> {
    const { names, files } = this.store;
    yield* names.changedBy(side);
    for (const file of side === 'mine' ? files.listed('changed') : this.rewrittenFiles())
      if (side === 'theirs' || isEdited(file))
        yield* names.of(file.id, side).filter(({ base }) => base === file.id);
  }

  private noteGitWork(all: Map<number, GitWork>, name: StoredName, side: 'mine' | 'theirs'): void {
    const { repository, isObject } = this.groups.repositoryOf(name) ?? {};
    if (repository === undefined || this.groups.isRefreshedIndex(name, side)) return;
    const work = all.get(repository) ?? { hasPruned: false, hasChangedRefs: false };
    all.set(repository, work);
    const isTemporary = name.name.startsWith('tmp_') || name.name.endsWith('.lock');
    if (isTemporary || (name.mine === name.theirs && name.mine !== name.base)) return;
    work.hasPruned ||= (isObject === true && name[side] === 0) || name.name === 'packed-refs';
    work.hasChangedRefs ||= !isObject;
  }
}

/** Whether the file holds anything that its user would miss. A database's `-shm` file and an empty log do not. */
export function holdsWork(name: StoredName, file: StoredFile | undefined): boolean {
  if (name.name.endsWith('-shm')) return false;
  return (
    !/-(wal|journal)$/.test(name.name) ||
    (file !== undefined && latestOf(file).attr.size + file.mine.attr.size > 0)
  );
}
