// How one act is played: the helper's calls, and what each name leads to meanwhile.
import { FileType, isRegular, typeOf } from '../../protocol/structs';
import type { Command } from '../replaying';
import { type Node, type Place, lastKnownAt } from '../cache/cache';
import type { Replay } from './replay';
import type { Departures } from './departures';

/** Plays a file that the mount does not know, or that must be left alone. Nobody but the helper is ever shown one. */
export interface Placeholder {
  id: number;
  isDirectory: boolean;
}

export type ScriptFile = Node | Placeholder;

export const isNode = (file: ScriptFile): file is Node => 'attr' in file;

/** Above the number of any node. */
export const FIRST_PLACEHOLDER = 2 ** 52;
/** A directory that only the helper finds. A move out of sight ends there, and one from out of sight starts there. */
export const HIDDEN_DIRECTORY: Placeholder = { id: FIRST_PLACEHOLDER, isDirectory: true };
const HIDDEN_FILE = 'file';
/** Longer than any real name can be. */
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
  /** Empty if the act's directory cannot be reached. */
  readonly commands: Command[] = [];
  /** By `nameKey`. Undefined for a name that is absent. */
  readonly files = new Map<string, ScriptFile | undefined>();
  /** The names that the helper must find, and that other programs would not. */
  readonly revived: Place[] = [];
  /** What a `make` gives. */
  made: ScriptFile | undefined;
  /** A real directory that the kernel will take for removed. */
  removed: Node | undefined;
  /** Names there that the kernel must forget afterwards. */
  readonly hiddenNames: string[] = [];

  /** `withStandIns` is for a second try. */
  constructor(
    replay: Replay,
    private readonly scriptContext: ScriptContext,
    private readonly withPlaceholders: boolean,
  ) {
    this.files.set(nameKey(scriptContext.root.id, HIDDEN_NAME), HIDDEN_DIRECTORY);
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
      this.bind(
        at,
        this.toRemove(replay.subject, at, isDirectory) ?? scriptContext.newPlaceholder(isDirectory),
      );
      this.commands.push({ call: isDirectory ? 'rmdir' : 'unlink', dir, name });
    } else if (replay.kind === 'created') {
      // Making a device takes a privilege.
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
    // A program inside a real directory would see it pass through there.
    const isSeen = subject && (this.scriptContext.isWatched(subject) || (source && target));
    const arrived = isDirectory && !source && target ? lastKnownAt(target) : undefined;
    this.bind(source, this.fileFor(isSeen ? subject : arrived, isDirectory));
    this.bind(target, target && this.toRemove(replaced, target, isDirectory));
    if (!source || !target) this.hiddenNames.push(HIDDEN_FILE);
    const from = { dir: dir ?? HIDDEN_NAME, name: source?.name ?? HIDDEN_FILE };
    // The kernel keeps a directory in one place, and cannot bring it back to its old one during a rename.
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
    return this.fits(node, isDirectory) ? node : this.scriptContext.newPlaceholder(isDirectory);
  }

  /** The kernel does not undo a removal, so the real file plays it only if it has gone. */
  private toRemove(node: Node | undefined, from: Place, isDirectory: boolean): Node | undefined {
    if (!this.fits(node, isDirectory) || node.kernelReferences === 0) return undefined;
    const names = node.entries.filter(
      ({ parent, name, isInDoubt }) => !isInDoubt || parent !== from.parent || name !== from.name,
    );
    if (names.length >= (isDirectory ? 1 : Math.max(node.attr.nlink, 1))) return undefined;
    if (isDirectory) this.removed = node;
    return node;
  }

  /** For a directory that has gone, and whose name has passed to another. */
  private hiddenPathTo(dir: Node): string {
    const name = String(dir.id);
    this.files.set(nameKey(HIDDEN_DIRECTORY.id, name), dir);
    this.hiddenNames.push(name);
    return `${HIDDEN_NAME}/${name}`;
  }

  /** Casts each directory on the way. */
  private pathTo(dir: Node): string | undefined {
    const { root, departures } = this.scriptContext;
    const names: string[] = [];
    const passed = new Set<Node>();
    for (let step = dir; step !== root;) {
      const place = departures.placeOf(step);
      if (passed.has(step) || (!place && step.kernelReferences === 0)) return undefined;
      if (!place) return [this.hiddenPathTo(step), ...names.reverse()].join('/');
      passed.add(step);
      this.bind(place, step);
      names.push(place.name);
      step = place.parent;
    }
    return names.reverse().join('/') || '.';
  }
}

function typeOfFile(file: ScriptFile): number {
  if (isNode(file)) return typeOf(file.attr.mode);
  return file.isDirectory ? FileType.directory : FileType.regular;
}
