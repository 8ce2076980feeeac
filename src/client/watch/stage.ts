// Answers the helper's calls as if they had succeeded. No answer may be kept by the kernel, so any other program
// asks again and gets the truth. Nothing here waits for the server, since the helper holds its directory's lock.
import { FsError } from '../../protocol/errors';
import { FileType } from '../../protocol/structs';
import type { Helper, Stage } from '../acting';
import { type Cache, type Node, lastKnownAt } from '../cache/cache';
import type { Caller, Name, Replier, ShownAttributes, ShownName } from '../file-system';
import type { KernelCache, KernelProgress } from '../kernel-cache';
import type { Act } from './act';
import { ActQueue } from './act-queue';
import {
  type Casting,
  FIRST_STAND_IN,
  OFFSTAGE,
  type Player,
  Scene,
  type StandIn,
  isNode,
  nameKey,
} from './scene';
import { WriteOpens } from './write-opens';

/** Between two runs the helper can search for watches, and the mount is not busy. */
const ACTS_PER_RUN = 256;
const NEVER = { seconds: 0n, nanoseconds: 0 };

export interface Theatre extends Omit<Casting, 'root' | 'newStandIn'> {
  cache: Cache;
  kernel: KernelCache & KernelProgress;
  helper: Helper;
  /** A file's attributes as programs see them, with no time to keep them. */
  show(node: Node): ShownAttributes;
  onProgramCall: Stage['onProgramCall'];
  onPlaying(act: Act): void;
  /** For an act that had to wait. */
  playAgain(act: Act): void;
}

interface Attempt {
  act: Act;
  scene: Scene;
  isRetry: boolean;
  isPlayed: boolean;
  /** The file that the helper could not open, since it is running here. */
  runningInode?: number;
}

function showStandIn({ id, isDirectory }: StandIn, { uid, gid }: Caller): ShownAttributes {
  const mode = (isDirectory ? FileType.directory : FileType.regular) | 0o777;
  const times = { atime: NEVER, mtime: NEVER, ctime: NEVER, btime: undefined };
  return { ino: BigInt(id), mode, nlink: 1, uid, gid, rdev: 0, size: 0, blocks: 0, ...times, keepMs: 0 };
}

export class ActingStage implements Stage {
  readonly handle = FIRST_STAND_IN;
  readonly queue = new ActQueue();
  readonly runs = new WriteOpens();
  /** The acts that were played, and those that the kernel would not let through. */
  readonly counts = { told: 0, failed: 0 };
  private readonly casting: Casting;
  private current: Attempt | undefined;
  /** The names that the kernel has asked for since the last cue. */
  private readonly lookedUp = new Set<string>();
  private lastStandIn = FIRST_STAND_IN;
  private actsInRun = 0;

  constructor(private readonly theatre: Theatre) {
    this.casting = {
      ...theatre,
      root: theatre.cache.root,
      // The last bit of its number says what it is.
      newStandIn: (isDirectory) => ({ id: (this.lastStandIn += 2) + (isDirectory ? 0 : 1), isDirectory }),
    };
  }

  get hasWork(): boolean {
    return this.current !== undefined || !this.queue.isEmpty;
  }

  isHelper(pid: number): boolean {
    return pid === this.theatre.helper.pid;
  }

  onProgramCall(thread: number, opened: number | undefined): void {
    this.theatre.onProgramCall(thread, opened);
  }

  async nextCue(): Promise<Buffer> {
    this.runs.onHelperClosed();
    this.lookedUp.clear();
    let cue = this.current?.scene.cues.shift();
    while (!cue && (await this.startNextScene())) cue = this.current?.scene.cues.shift();
    return Buffer.from(this.theatre.helper.password + JSON.stringify(cue ?? null));
  }

  admitWriteOpen(inode: number): void {
    if (this.runs.admitHelper(inode)) return;
    if (this.current) this.current.runningInode = inode;
    throw new FsError('ETXTBSY');
  }

  lookup(caller: Caller, { directory, name }: Name, reply: Replier<ShownName>): void {
    const key = nameKey(directory, name);
    const players = this.current?.scene.players;
    if (players?.has(key)) {
      this.lookedUp.add(key);
      return this.replyWith(caller, players.get(key), reply);
    }
    // The tree has changed since the cue. Any other error would make the kernel forget the name for everybody.
    const parent = this.theatre.cache.kernel.find(directory);
    const node = parent && lastKnownAt({ parent, name });
    if (!node) throw new FsError('ENOMEM');
    this.replyWith(caller, node, reply);
  }

  attributes(caller: Caller, inode: number): ShownAttributes {
    if (inode >= FIRST_STAND_IN) return showStandIn({ id: inode, isDirectory: inode % 2 === 0 }, caller);
    return this.theatre.show(this.theatre.cache.kernel.node(inode));
  }

  make(caller: Caller, { directory, name }: Name, reply: Replier<ShownName>): void {
    const scene = this.current?.scene;
    if (!scene?.made || !scene.players.has(nameKey(directory, name))) throw new FsError('EPERM');
    this.replyWith(caller, scene.made, reply);
    this.touch();
  }

  /**
   * The request does not say which file the kernel has under each name, and that may be a newer one. After ESTALE
   * the kernel asks for the names and tries again, all under the directory's lock.
   */
  takeNames(names: Name[]): void {
    if (!names.every(({ directory, name }) => this.lookedUp.has(nameKey(directory, name))))
      throw new FsError('ESTALE');
    const removed = this.current?.scene.removed;
    if (removed) this.theatre.cache.kernel.onTakenForRemoved(removed);
    this.touch();
  }

  touch(): void {
    if (this.current) this.current.isPlayed = true;
  }

  /** False at the end of a run. */
  private async startNextScene(): Promise<boolean> {
    const unplayed = this.endScene();
    const act = unplayed ?? (this.actsInRun++ < ACTS_PER_RUN ? this.queue.take() : undefined);
    if (!act) {
      this.actsInRun = 0;
      return false;
    }
    // A watcher must find the new state, and not the kernel's copy of the old.
    await this.theatre.kernel.whenDropped('all');
    this.theatre.onPlaying(act);
    const isRetry = unplayed !== undefined;
    const scene = new Scene(act, this.casting, isRetry);
    if (scene.cues.length === 0) return true;
    this.current = { act, scene, isRetry, isPlayed: false };
    // If the kernel knew that a name is absent, the helper's call would fail without reaching the stage.
    this.theatre.cache.kernel.withhold(scene.revived);
    await this.theatre.kernel.whenDropped('all');
    return true;
  }

  /** Returns the act if it is worth another try. */
  private endScene(): Act | undefined {
    if (!this.current) return undefined;
    const { act, scene, isRetry, isPlayed, runningInode } = this.current;
    this.current = undefined;
    this.theatre.cache.kernel.withhold([]);
    for (const name of scene.offstageNames)
      this.theatre.kernel.dropName({ parent: { id: OFFSTAGE.id, kernelReferences: 1 }, name });
    if (!isPlayed && !isRetry) return act;
    if (runningInode === undefined) this.counts[isPlayed ? 'told' : 'failed']++;
    else this.tellAfterRun(act, runningInode);
    return undefined;
  }

  private tellAfterRun(act: Act, inode: number): void {
    this.runs.whenEnded(inode, () => {
      if (act.at && lastKnownAt(act.at)?.id === inode) this.theatre.playAgain(act);
    });
  }

  private replyWith(caller: Caller, player: Player | undefined, reply: Replier<ShownName>): void {
    const { cache } = this.theatre;
    const node = player && isNode(player) ? player : undefined;
    if (node) cache.kernel.addReference(node);
    const file = player && { inode: player.id, attributes: this.attributes(caller, player.id) };
    if (!reply({ file, keepMs: 0 }) && node) cache.kernel.forget(node.id, 1);
  }
}
