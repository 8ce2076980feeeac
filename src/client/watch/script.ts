// The script of one replay: the helper's commands, and the file that each name resolves to while they run.
import { FileType, isRegular, typeOf } from '../../protocol/structs';
import type { Command } from '../replaying';
import { type Node, type Place, lastKnownAt } from '../cache/cache';
import type { Replay } from './replay';
import type { Departures } from './departures';

/** A made-up file, used where the real one is unknown or must not be affected. Only the helper sees one. */
export interface Placeholder {
  id: number;
  isDirectory: boolean;
}

export type ScriptFile = Node | Placeholder;

export const isNode = (file: ScriptFile): file is Node => 'attr' in file;

/** Placeholder ids start here, above the id of any node. */
export const FIRST_PLACEHOLDER = 2 ** 52;
/** A directory that only the helper can look up. It is the other end of a move to or from an unknown directory. */
export const HIDDEN_DIRECTORY: Placeholder = { id: FIRST_PLACEHOLDER, isDirectory: true };
const HIDDEN_FILE = 'file';
/** The hidden directory's name in the root. It is too long to collide with a real name. */
const HIDDEN_NAME = 'hidden'.padEnd(256, '.');

const IN_PLACE_CALLS = { modified: 'modify', closed: 'close', attributes: 'touch' } as const;

export const nameKey = (directory: number, name: string): string => `${directory}/${name}`;

export interface ScriptContext {
  root: Node;
  departures: Departures;
  isWatched(node: Node): boolean;
  newPlaceholder(isDirectory: boolean): Placeholder;
}

export class Script {
  /** Empty if there is nothing to replay, as when the directory cannot be reached. */
  readonly commands: Command[] = [];
  /** What the helper's lookups find, by `nameKey`. Undefined for a name that is absent. */
  readonly files = new Map<string, ScriptFile | undefined>();
  /** The names that must exist for the helper although they are absent for other programs. */
  readonly revived: Place[] = [];
  /** The file with which a `make` command is answered. */
  made: ScriptFile | undefined;
  /** A real directory that the kernel will mark as removed. */
  removed: Node | undefined;
  /** The names in the hidden directory, which the kernel must drop afterwards. */
  readonly hiddenNames: string[] = [];

  /** `withPlaceholders` is for a retry: it puts placeholders in place of the affected files. */
  constructor(
    replay: Replay,
    private readonly context: ScriptContext,
    private readonly withPlaceholders: boolean,
  ) {
    this.files.set(nameKey(context.root.id, HIDDEN_NAME), HIDDEN_DIRECTORY);
    if (replay.kind === 'moved') {
      this.move(replay);
      return;
    }
    const { at, isDirectory } = replay;
    const { name } = at;
    const dir = this.pathTo(at.parent);
    if (dir === undefined) return;
    const present = lastKnownAt(at);
    if (replay.kind === 'deleted') {
      this.bind(at, this.toRemove(replay.subject, at, isDirectory) ?? context.newPlaceholder(isDirectory));
      this.commands.push({ call: isDirectory ? 'rmdir' : 'unlink', dir, name });
    } else if (replay.kind === 'created') {
      // A device is replayed with a placeholder, since mknod of one needs a privilege.
      this.made = this.fileFor(present?.attr.rdev === 0 ? present : undefined, isDirectory);
      this.bind(at, undefined);
      this.commands.push({ call: 'make', dir, name, type: typeOfFile(this.made) });
    } else if (replay.kind !== 'closed' || !present || isRegular(present.attr.mode)) {
      this.bind(at, this.fileFor(present ?? replay.subject, isDirectory));
      this.commands.push({ call: IN_PLACE_CALLS[replay.kind], dir, name });
    }
  }

  private move({ at, to, isDirectory, subject, replaced }: Extract<Replay, { kind: 'moved' }>): void {
    const [dir, newDir] = [at, to].map((place) => place && this.pathTo(place.parent));
    const [source, target] = [dir === undefined ? undefined : at, newDir === undefined ? undefined : to];
    if (!source && !target) return;
    // A program inside a real directory would see it move to the hidden one, so only a watched `subject` does.
    const usesSubject = subject && (this.context.isWatched(subject) || (source && target));
    const arrived = isDirectory && !source && target ? lastKnownAt(target) : undefined;
    this.bind(source, this.fileFor(usesSubject ? subject : arrived, isDirectory));
    this.bind(target, target && this.toRemove(replaced, target, isDirectory));
    if (!source || !target) this.hiddenNames.push(HIDDEN_FILE);
    const from = { dir: dir ?? HIDDEN_NAME, name: source?.name ?? HIDDEN_FILE };
    // The kernel caches a directory under one name, and cannot move it back during a rename. A lookup does so first.
    if (isDirectory) this.commands.push({ call: 'look', ...from });
    this.commands.push({
      call: 'rename',
      ...from,
      newDir: newDir ?? HIDDEN_NAME,
      newName: target?.name ?? HIDDEN_FILE,
    });
  }

  private bind(place: Place | undefined, file: ScriptFile | undefined): void {
    if (place && file && !lastKnownAt(place)) this.revived.push(place);
    this.files.set(
      place ? nameKey(place.parent.id, place.name) : nameKey(HIDDEN_DIRECTORY.id, HIDDEN_FILE),
      file,
    );
  }

  private fits(node: Node | undefined, isDirectory: boolean): node is Node {
    return !this.withPlaceholders && node !== undefined && (node.directory !== undefined) === isDirectory;
  }

  private fileFor(node: Node | undefined, isDirectory: boolean): ScriptFile {
    return this.fits(node, isDirectory) ? node : this.context.newPlaceholder(isDirectory);
  }

  /** Returns the real node only if the file has really lost the name, since the kernel never undoes a removal. */
  private toRemove(node: Node | undefined, from: Place, isDirectory: boolean): Node | undefined {
    if (!this.fits(node, isDirectory) || node.kernelReferences === 0) return undefined;
    const names = node.entries.filter(
      ({ parent, name, isInDoubt }) => !isInDoubt || parent !== from.parent || name !== from.name,
    );
    if (names.length >= (isDirectory ? 1 : Math.max(node.attr.nlink, 1))) return undefined;
    if (isDirectory) this.removed = node;
    return node;
  }

  /** A path through the hidden directory, for a removed directory whose name another file has taken. */
  private hiddenPathTo(dir: Node): string {
    const name = String(dir.id);
    this.files.set(nameKey(HIDDEN_DIRECTORY.id, name), dir);
    this.hiddenNames.push(name);
    return `${HIDDEN_NAME}/${name}`;
  }

  /** The path from the root to `dir`. Binds each name on the way to its directory. */
  private pathTo(dir: Node): string | undefined {
    const { root, departures } = this.context;
    const names: string[] = [];
    const passed = new Set<Node>();
    for (let current = dir; current !== root;) {
      const place = departures.placeOf(current);
      if (passed.has(current) || (!place && current.kernelReferences === 0)) return undefined;
      if (!place) return [this.hiddenPathTo(current), ...names.reverse()].join('/');
      passed.add(current);
      this.bind(place, current);
      names.push(place.name);
      current = place.parent;
    }
    return names.reverse().join('/') || '.';
  }
}

function typeOfFile(file: ScriptFile): number {
  if (isNode(file)) return typeOf(file.attr.mode);
  return file.isDirectory ? FileType.directory : FileType.regular;
}
