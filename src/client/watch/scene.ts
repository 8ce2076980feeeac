// How one act is played: the helper's calls, and what each name leads to meanwhile.
import { FileType, isRegular, typeOf } from '../../protocol/structs';
import type { Cue } from '../acting';
import { type Node, type Place, lastKnownAt } from '../cache/cache';
import type { Act } from './act';
import type { Departures } from './departures';

/** Plays a file that the mount does not know, or that must be left alone. Nobody but the helper is ever shown one. */
export interface StandIn {
  id: number;
  isDirectory: boolean;
}

export type Player = Node | StandIn;

export const isNode = (player: Player): player is Node => 'attr' in player;

/** Above the number of any node. */
export const FIRST_STAND_IN = 2 ** 52;
/** A directory that only the helper finds. A move out of sight ends there, and one from out of sight starts there. */
export const OFFSTAGE: StandIn = { id: FIRST_STAND_IN, isDirectory: true };
const OFFSTAGE_FILE = 'file';
/** Longer than any real name can be. */
const OFFSTAGE_NAME = 'offstage'.padEnd(256, '.');

const IN_PLACE_CALLS = { modified: 'modify', closed: 'close', attributes: 'touch' } as const;

export const nameKey = (directory: number, name: string): string => `${directory}/${name}`;

export interface Casting {
  root: Node;
  departures: Departures;
  isWatched(node: Node): boolean;
  newStandIn(isDirectory: boolean): StandIn;
}

export class Scene {
  /** Empty if the act's directory cannot be reached. */
  readonly cues: Cue[] = [];
  /** By `nameKey`. Undefined for a name that is absent. */
  readonly players = new Map<string, Player | undefined>();
  /** The names that the helper must find, and that other programs would not. */
  readonly revived: Place[] = [];
  /** What a `make` gives. */
  made: Player | undefined;
  /** A real directory that the kernel will take for removed. */
  removed: Node | undefined;
  /** Names there that the kernel must forget afterwards. */
  readonly offstageNames: string[] = [];

  /** `withStandIns` is for a second try. */
  constructor(
    act: Act,
    private readonly casting: Casting,
    private readonly withStandIns: boolean,
  ) {
    this.players.set(nameKey(casting.root.id, OFFSTAGE_NAME), OFFSTAGE);
    if (act.kind === 'moved') {
      this.move(act);
      return;
    }
    const { at, isDirectory } = act;
    const { name } = at;
    const dir = this.pathTo(at.parent);
    if (dir === undefined) return;
    const present = lastKnownAt(at);
    if (act.kind === 'deleted') {
      this.cast(at, this.toRemove(act.subject, at, isDirectory) ?? casting.newStandIn(isDirectory));
      this.cues.push({ call: isDirectory ? 'rmdir' : 'unlink', dir, name });
    } else if (act.kind === 'created') {
      // Making a device takes a privilege.
      this.made = this.playerFor(present?.attr.rdev === 0 ? present : undefined, isDirectory);
      this.cast(at, undefined);
      this.cues.push({ call: 'make', dir, name, type: typeOfPlayer(this.made) });
    } else if (act.kind !== 'closed' || !present || isRegular(present.attr.mode)) {
      this.cast(at, this.playerFor(present ?? act.subject, isDirectory));
      this.cues.push({ call: IN_PLACE_CALLS[act.kind], dir, name });
    }
  }

  private move({ at, to, isDirectory, subject, replaced }: Extract<Act, { kind: 'moved' }>): void {
    const [dir, newDir] = [at, to].map((place) => place && this.pathTo(place.parent));
    const [source, target] = [dir === undefined ? undefined : at, newDir === undefined ? undefined : to];
    if (!source && !target) return;
    // A program inside a real directory would see it pass through there.
    const isSeen = subject && (this.casting.isWatched(subject) || (source && target));
    const arrived = isDirectory && !source && target ? lastKnownAt(target) : undefined;
    this.cast(source, this.playerFor(isSeen ? subject : arrived, isDirectory));
    this.cast(target, target && this.toRemove(replaced, target, isDirectory));
    if (!source || !target) this.offstageNames.push(OFFSTAGE_FILE);
    const from = { dir: dir ?? OFFSTAGE_NAME, name: source?.name ?? OFFSTAGE_FILE };
    // The kernel keeps a directory in one place, and cannot bring it back to its old one during a rename.
    if (isDirectory) this.cues.push({ call: 'look', ...from });
    this.cues.push({
      call: 'rename',
      ...from,
      newDir: newDir ?? OFFSTAGE_NAME,
      newName: target?.name ?? OFFSTAGE_FILE,
    });
  }

  private cast(place: Place | undefined, player: Player | undefined): void {
    if (place && player && !lastKnownAt(place)) this.revived.push(place);
    this.players.set(
      place ? nameKey(place.parent.id, place.name) : nameKey(OFFSTAGE.id, OFFSTAGE_FILE),
      player,
    );
  }

  private fits(node: Node | undefined, isDirectory: boolean): node is Node {
    return !this.withStandIns && node !== undefined && (node.directory !== undefined) === isDirectory;
  }

  private playerFor(node: Node | undefined, isDirectory: boolean): Player {
    return this.fits(node, isDirectory) ? node : this.casting.newStandIn(isDirectory);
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
  private offstagePathTo(dir: Node): string {
    const name = String(dir.id);
    this.players.set(nameKey(OFFSTAGE.id, name), dir);
    this.offstageNames.push(name);
    return `${OFFSTAGE_NAME}/${name}`;
  }

  /** Casts each directory on the way. */
  private pathTo(dir: Node): string | undefined {
    const { root, departures } = this.casting;
    const names: string[] = [];
    const passed = new Set<Node>();
    for (let step = dir; step !== root;) {
      const place = departures.placeOf(step);
      if (passed.has(step) || (!place && step.kernelReferences === 0)) return undefined;
      if (!place) return [this.offstagePathTo(step), ...names.reverse()].join('/');
      passed.add(step);
      this.cast(place, step);
      names.push(place.name);
      step = place.parent;
    }
    return names.reverse().join('/') || '.';
  }
}

function typeOfPlayer(player: Player): number {
  if (isNode(player)) return typeOf(player.attr.mode);
  return player.isDirectory ? FileType.directory : FileType.regular;
}
