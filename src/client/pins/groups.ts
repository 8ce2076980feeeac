// Finds the files that only make sense together: a git directory, and an SQLite database with its journal.
// One of these lives for one pass over the store, since it remembers where directories are.
import { COMPANIONS, SQLITE_HEADER } from '../../platform/sqlite-files';
import { childPath, isRegular } from '../../protocol/structs';
import {
  MAX_DEPTH,
  type PinStore,
  ROOT,
  State,
  type StoredFile,
  type StoredName,
} from '../pin-store/pin-store';
import { stageTheSame } from './git-index';

const GIT_NAMES = ['HEAD', 'objects', 'refs'];
/** Files that are named after their content, and so never conflict. Their directories count too. */
const OBJECT = /(^|\/)objects\/([0-9a-f]{2}(\/|$)|pack\/pack-)/;
const COMPANION = /-(journal|wal|shm)$/;
const MAX_INDEX_BYTES = 64 * 1024 * 1024;

type Place = Pick<StoredName, 'dir' | 'name'>;

export interface InRepository {
  /** The git directory. */
  repository: number;
  isObject: boolean;
}

interface Location {
  /** From the mount's root. */
  path: string;
  /** The outermost git directory that this is or lies in, and the path from there. */
  git: { dir: number; path: string } | undefined;
}

export class Groups {
  private readonly locations = new Map<number, Location | undefined>();

  constructor(private readonly store: PinStore) {}

  /** Where the directory will be after the merge. If both sides have moved it, the server's place counts. */
  nameOf(dir: number): StoredName | undefined {
    const { names } = this.store;
    const [theirs] = names.of(dir, 'theirs');
    return theirs && theirs.base !== dir
      ? theirs
      : (names.of(dir, 'mine')[0] ?? theirs ?? names.of(dir, 'base')[0]);
  }

  /** From the mount's root, after the merge. */
  pathOf({ dir, name }: Place): string {
    return childPath(this.locate(dir)?.path ?? this.store.names.pathOf(dir, 'mine') ?? '', name);
  }

  repositoryOf({ dir, name }: Place): InRepository | undefined {
    const git = this.locate(dir)?.git;
    return git && { repository: git.dir, isObject: OBJECT.test(childPath(git.path, name)) };
  }

  /** The names of a database and of its companions, if the name is one of those. */
  databaseOf({ dir, name }: Place): [StoredName, ...StoredName[]] | undefined {
    const { names, files } = this.store;
    const main = names.at(dir, name.replace(COMPANION, ''));
    const versions = [...new Set([main.mine, main.base, main.theirs])].flatMap((id) => files.find(id) ?? []);
    if (!versions.some((file) => this.startsWith(file, SQLITE_HEADER))) return undefined;
    return [main, ...COMPANIONS.map((ending) => names.at(dir, main.name + ending))];
  }

  /** Whether that side has written git's index anew, and stages the same as before. */
  isRefreshedIndex(name: StoredName, side: 'mine' | 'theirs'): boolean {
    if (name.name !== 'index' || name[side] === name.base || !this.repositoryOf(name)) return false;
    const [before, after] = [name.base, name[side]].map((id) =>
      this.read(this.store.files.find(id), MAX_INDEX_BYTES),
    );
    return before !== undefined && after !== undefined && stageTheSame(before, after);
  }

  private startsWith(file: StoredFile, magic: string): boolean {
    const arrived =
      file.state & State.arrived ? this.store.contents.readArrived(file, magic.length) : undefined;
    return [this.read(file, magic.length), arrived].some((start) => start?.toString('latin1') === magic);
  }

  private read(file: StoredFile | undefined, length: number): Buffer | undefined {
    try {
      return file && isRegular(file.mine.attr.mode) ? this.store.contents.read(file, 0, length) : undefined;
    } catch {
      return undefined;
    }
  }

  /** Undefined if the moves of both sides together put the directory inside itself. */
  private locate(id: number): Location | undefined {
    const { locations } = this;
    const way: [dir: number, name: string][] = [];
    let at: number | undefined = id;
    while (at !== undefined && !locations.has(at)) {
      const name: StoredName | undefined =
        at === ROOT || way.length > MAX_DEPTH ? undefined : this.nameOf(at);
      if (name) way.push([at, name.name]);
      else locations.set(at, at === ROOT ? this.enter(undefined, at, '') : undefined);
      at = name?.dir ?? at;
    }
    let location = locations.get(at);
    for (const [dir, name] of way.reverse())
      locations.set(dir, (location &&= this.enter(location, dir, name)));
    return location;
  }

  private enter(above: Location | undefined, dir: number, name: string): Location {
    const path = childPath(above?.path ?? '', name);
    if (above?.git) return { path, git: { dir: above.git.dir, path: childPath(above.git.path, name) } };
    const has = (inside: string): boolean => {
      const { mine, base, theirs } = this.store.names.at(dir, inside);
      return mine + base + theirs !== 0;
    };
    return { path, git: name === '.git' || GIT_NAMES.every(has) ? { dir, path: '' } : undefined };
  }
}
