// Works out the next round of changes to names and attributes, from how the store's trees differ. A plan only reads
// the store, and needs no memory of earlier rounds. Within a round, only a new directory in a new one depends on another.
import { KEEP_TIME, NO_CHANGES, NO_FILE, type Change, type FileRef, VACANT } from '../../protocol/changes';
import {
  ACCESS_ACL,
  DEFAULT_ACL,
  type Owner,
  SETGID,
  type Target,
  childPath,
  isRegular,
} from '../../protocol/structs';
import {
  type PinStore,
  State,
  type StoredFile,
  type StoredName,
  type Version,
  isStoredDirectory,
} from '../pin-store/pin-store';
import { ROUND_CHANGES, type Step, occupantOf, placeRefOf, refOf, stepOf } from './courier';
import { Groups } from './groups';
import { isBelow } from './layout';
import type { ServerTree } from './server-tree';
import type { TemporaryNames } from './temporary-names';
import { isEdited, sameAttributes } from './versions';

const OWNER_BITS = 0o700;

/** The changes that give a file the extended attributes of `wanted`, if it has those of `present`. */
export function xattrChanges(file: () => FileRef, wanted: Version, present?: Version): Change[] {
  const all = (of: Version | undefined): Map<string, string | undefined> =>
    new Map([
      ...(of?.xattrs ?? []).map(({ name, value }) => [name, value] as const),
      [ACCESS_ACL, of?.attr.accessAcl || undefined],
      [DEFAULT_ACL, of?.attr.defaultAcl || undefined],
    ]);
  const [before, after] = [all(present), all(wanted)];
  return [...new Set([...before.keys(), ...after.keys()])].flatMap((name): Change[] => {
    const value = after.get(name);
    if (value === before.get(name)) return [];
    if (value === undefined) return [{ kind: 'removeXattr', file: file(), name }];
    return [{ kind: 'setXattr', file: file(), name, flags: 0, data: Buffer.from(value, 'latin1') }];
  });
}

export class Plans {
  /** Directories whose mode bars their owner from a change that is due in them. */
  readonly toOpen = new Set<number>();

  constructor(
    private readonly store: PinStore,
    private readonly tree: ServerTree,
    private readonly temporaries: TemporaryNames,
    private readonly account: () => Owner,
  ) {}

  /** The directory on the server, unless it has yet to be made or the server has moved it since the last merge. */
  directory(id: number): Target | undefined {
    const dir = this.store.files.find(id);
    return dir?.base && this.tree.targetOf(dir);
  }

  /** Whether the server's file has yet to be moved to a name that it has here. */
  awaitsMove(file: StoredFile | undefined): boolean {
    return (
      file !== undefined &&
      !isEdited(file) &&
      this.store.names.of(file.id, 'mine').some(({ base }) => base !== file.id)
    );
  }

  /** The git directories in which some file has yet to be delivered: an object, or any. */
  repositoriesAwaiting(what: 'objects' | 'files', groups: Groups): Set<number | undefined> {
    const { names, files } = this.store;
    const found = new Set<number | undefined>();
    const note = (name: StoredName): void => {
      const { repository, isObject } = groups.repositoryOf(name) ?? {};
      if (repository !== undefined && (isObject || what === 'files')) found.add(repository);
    };
    for (const name of names.changedBy('mine', 'added')) note(name);
    for (const file of files.listed('changed')) if (isEdited(file)) names.of(file.id, 'mine').forEach(note);
    return found;
  }

  /** Makes directories, moves files, and clears the names that those or new files need. */
  structure(): Step[] {
    const { names, files } = this.store;
    const steps = this.openings();
    if (steps.length > 0) return steps;
    const used = new Set<string>();
    const movedPaths: string[] = [];
    const blocked: StoredName[] = [];
    const claim = (...places: StoredName[]): boolean => {
      const paths = places.map(({ dir, name }) => `${this.directory(dir)?.path}/${name}`);
      const isFree = paths.every(
        (path) => !used.has(path) && !movedPaths.some((moved) => isBelow(path, moved)),
      );
      if (isFree) for (const path of paths) used.add(path);
      return isFree;
    };
    for (const name of names.changedBy('mine', 'structural')) {
      if (steps.length === ROUND_CHANGES) break;
      const [file, occupant] = [files.get(name.mine), files.find(name.base)];
      if (name.theirs !== name.base || !this.directory(name.dir)) continue;
      const isOnServer = file.base !== undefined && this.tree.targetOf(file) !== undefined;
      const source =
        isOnServer && !isEdited(file)
          ? names.of(file.id, 'base').find((old) => old.mine !== file.id && this.isSettled(old))
          : undefined;
      const isInTheWay =
        occupant && (isStoredDirectory(occupant) || isStoredDirectory(file) || this.awaitsMove(occupant));
      if (occupant && isInTheWay) {
        const mayGo = !this.awaitsMove(occupant) && names.isEmpty(occupant.id, 'base');
        if (!mayGo) blocked.push(name);
        else if (claim(name)) steps.push(...this.removal(name));
      } else if (source) {
        const isIntoItself =
          isStoredDirectory(file) &&
          names.wayTo(name.dir, 'theirs')?.some(({ theirs }) => theirs === file.id);
        if (isIntoItself || !claim(source, name)) continue;
        steps.push(...this.move(source, name));
        if (isStoredDirectory(file)) movedPaths.push(`${this.directory(source.dir)?.path}/${source.name}`);
      } else if (isStoredDirectory(file) && !isOnServer && claim(name)) {
        this.addMaking(name, steps);
      }
    }
    // Each name that is left waits for another, as after a swap. One of them makes room.
    const [first] = steps.length === 0 ? blocked : [];
    return first ? this.move(first, names.at(first.dir, this.temporaries.aside())) : steps;
  }

  /** A repository loses nothing until it has all that replaces it. */
  removals(): Step[] {
    const { names, files } = this.store;
    const groups = new Groups(this.store);
    const unfinished = this.repositoriesAwaiting('files', groups);
    const steps: Step[] = [];
    for (const name of names.changedBy('mine', 'removed')) {
      if (steps.length === ROUND_CHANGES) break;
      const file = files.get(name.base);
      const isNeeded = names.of(file.id, 'mine').some(({ base }) => base !== file.id);
      if (isNeeded || !this.isSettled(name) || !names.isEmpty(file.id, 'base')) continue;
      if (unfinished.has(groups.repositoryOf(name)?.repository)) continue;
      const [database] = groups.databaseOf(name) ?? [];
      // A journal goes together with the database that it belongs to.
      if (
        !database ||
        database.name === name.name ||
        (database.mine === database.base && !isEdited(files.find(database.mine)))
      )
        steps.push(...this.removal(name));
    }
    return steps;
  }

  /** The deepest come first, since a directory's mode may bar the way. */
  attributes(): Step[] {
    const due: { depth: number; steps: Step[] }[] = [];
    let count = 0;
    for (const file of this.store.files.listed('changed')) {
      const { id, mine, base, state } = file;
      const way = state & State.edited ? undefined : this.store.names.wayTo(id, 'mine');
      const target =
        way && base && !(state & State.wanted && isRegular(mine.attr.mode) && file.theirs)
          ? this.tree.targetOf(file)
          : undefined;
      if (!way || !base || !target || count >= ROUND_CHANGES / 2) continue;
      const steps = this.retouch(file, base, target, way.at(-1));
      count += steps.length;
      due.push({ depth: way.length, steps });
    }
    return due.sort((a, b) => b.depth - a.depth).flatMap(({ steps }) => steps);
  }

  removal(name: StoredName): Step[] {
    const file = this.store.files.get(name.base);
    const dir = this.directory(name.dir);
    if (!dir) return [];
    const at = placeRefOf(dir, name.name, occupantOf(file));
    return [
      stepOf(
        { kind: isStoredDirectory(file) ? 'rmdir' : 'unlink', at },
        { kind: 'remove', file: file.id, dir: name.dir, name: name.name },
      ),
    ];
  }

  /** Who is to own a new file. Only a server that runs as root can choose. */
  ownerOf({ attr: { uid, gid } }: Version): Owner | undefined {
    return this.account().uid === 0 ? { uid, gid } : undefined;
  }

  /** Whether a new file in the directory gets that group without a change of its own. */
  getsGroup(dir: number, gid: number): boolean {
    const around = this.store.files.find(dir)?.base?.attr;
    const account = this.account();
    return around && around.mode & SETGID ? gid === around.gid : account.uid === 0 || gid === account.gid;
  }

  private isSettled({ dir, base, theirs }: StoredName): boolean {
    return base === theirs && this.directory(dir) !== undefined;
  }

  /** Adds the steps that make the directory at `top`, and the new ones below it, as far as the round has room. */
  private addMaking(top: StoredName, steps: Step[]): void {
    const { names, files } = this.store;
    const around = this.directory(top.dir);
    const due = around ? [{ name: top, dir: refOf(around) }] : [];
    for (const { name, dir } of due) {
      if (steps.length === ROUND_CHANGES) return;
      const after = steps.push(this.making(name, dir));
      const made = { ...refOf({ handle: 0, path: childPath(dir.path, name.name), ...NO_FILE }), after };
      for (const below of names.in(name.mine)) {
        const file = below.base === 0 && below.theirs === 0 ? files.find(below.mine) : undefined;
        if (file && isStoredDirectory(file) && !file.base) due.push({ name: below, dir: { ...made } });
      }
    }
  }

  private making(name: StoredName, dir: FileRef): Step {
    const { id, mine } = this.store.files.get(name.mine);
    const change = {
      kind: 'mkdir',
      at: { dir, name: name.name, expects: { ...VACANT } },
      owner: this.ownerOf(mine),
      time: undefined,
      mode: (mine.attr.mode & 0o7777) | OWNER_BITS,
      unmaskedMode: undefined,
    } as const;
    const sent = { ...mine, attr: { ...mine.attr, mode: mine.attr.mode | OWNER_BITS }, xattrs: [] };
    return stepOf(change, { kind: 'put', file: id, dir: name.dir, name: name.name, sent });
  }

  private move(from: StoredName, to: StoredName): Step[] {
    const { files } = this.store;
    const [file, source, destination] = [
      files.get(from.base),
      this.directory(from.dir),
      this.directory(to.dir),
    ];
    if (!source || !destination) return [];
    const [at, into] = [
      placeRefOf(source, from.name, occupantOf(file)),
      placeRefOf(destination, to.name, occupantOf(files.find(to.base))),
    ];
    const receipt = {
      kind: 'move',
      file: file.id,
      dir: to.dir,
      name: to.name,
      from: { dir: from.dir, name: from.name },
      sent: file.base,
    } as const;
    return [stepOf({ kind: 'rename', at, to: into, flags: 0 }, receipt)];
  }

  /** Each step's receipt counts as if the server had all the attributes, so the one that sets the times comes last. */
  private retouch(file: StoredFile, base: Version, target: Target, name: StoredName | undefined): Step[] {
    const { mine } = file;
    const differing = (field: 'uid' | 'gid' | 'mode'): number | undefined =>
      mine.attr[field] === base.attr[field] ? undefined : mine.attr[field];
    const ref = (): FileRef => refOf(target, occupantOf(file));
    const place = { file: file.id, dir: name?.dir ?? file.id, name: name?.name ?? '' };
    const mode = differing('mode');
    const mtime = sameAttributes(mine, base) ? KEEP_TIME : ({ set: 'given', time: mine.attr.mtime } as const);
    const change = {
      ...NO_CHANGES,
      kind: 'setattr',
      file: ref(),
      mode: mode && mode & 0o7777,
      uid: differing('uid'),
      gid: differing('gid'),
      mtime,
    } as const;
    return [
      ...xattrChanges(ref, mine, base).map((each) => stepOf(each, place)),
      stepOf(change, { kind: 'attributes', sent: mine, ...place }),
    ];
  }

  private openings(): Step[] {
    const dirs = [...this.toOpen].flatMap((id) => this.store.files.find(id) ?? []);
    this.toOpen.clear();
    return dirs.flatMap(({ id, base }) => {
      const target = this.directory(id);
      if (!target || !base) return [];
      const sent = { ...base, attr: { ...base.attr, mode: base.attr.mode | OWNER_BITS } };
      const change = {
        ...NO_CHANGES,
        kind: 'setattr',
        file: refOf(target),
        mode: sent.attr.mode & 0o7777,
      } as const;
      return [stepOf(change, { kind: 'attributes', file: id, dir: id, sent })];
    });
  }
}
