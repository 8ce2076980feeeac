// Answers the helper's calls as if they had succeeded. The kernel may cache no answer, so any other program
// asks again and gets the truth. Nothing here waits for the server, since the helper holds its directory's lock.
import { FsError } from '../../protocol/errors';
import { FileType } from '../../protocol/structs';
import type { Helper, Responder } from '../replaying';
import { type Cache, type Node, lastKnownAt } from '../cache/cache';
import type { Caller, Name, Replier, ShownAttributes, ShownName } from '../file-system';
import type { KernelCache, KernelProgress } from '../kernel-cache';
import type { Replay } from './replay';
import { ReplayQueue } from './replay-queue';
import {
  type ScriptContext,
  FIRST_PLACEHOLDER,
  HIDDEN_DIRECTORY,
  type ScriptFile,
  Script,
  type Placeholder,
  isNode,
  nameKey,
} from './script';
import { WriteOpens } from './write-opens';

/** Bounds a run of commands. Between runs the helper can search for watches, and does not keep the mount busy. */
const REPLAYS_PER_RUN = 256;
const NEVER = { seconds: 0n, nanoseconds: 0 };

export interface ResponderContext extends Omit<ScriptContext, 'root' | 'newPlaceholder'> {
  cache: Cache;
  kernel: KernelCache & KernelProgress;
  helper: Helper;
  /** A file's attributes as programs see them, which the kernel may not cache. */
  show(node: Node): ShownAttributes;
  onProgramCall: Responder['onProgramCall'];
  onReplaying(replay: Replay): void;
  /** Resubmits a replay that had to wait until its file was no longer running. */
  replayAgain(replay: Replay): void;
}

interface Attempt {
  replay: Replay;
  script: Script;
  isRetry: boolean;
  isReplayed: boolean;
  /** The file that the helper could not open for writing, since it is being executed on this machine. */
  runningInode?: number;
}

function showPlaceholder({ id, isDirectory }: Placeholder, { uid, gid }: Caller): ShownAttributes {
  const mode = (isDirectory ? FileType.directory : FileType.regular) | 0o777;
  const times = { atime: NEVER, mtime: NEVER, ctime: NEVER, btime: undefined };
  return { ino: BigInt(id), mode, nlink: 1, uid, gid, rdev: 0, size: 0, blocks: 0, ...times, keepMs: 0 };
}

export class ReplayResponder implements Responder {
  readonly handle = FIRST_PLACEHOLDER;
  readonly queue = new ReplayQueue();
  readonly runs = new WriteOpens();
  /** The replays that succeeded, and those whose calls the kernel refused. */
  readonly counts = { told: 0, failed: 0 };
  private readonly scriptContext: ScriptContext;
  private current: Attempt | undefined;
  /** The names that the kernel has looked up since the last command. */
  private readonly lookedUp = new Set<string>();
  private lastPlaceholder = FIRST_PLACEHOLDER;
  private replaysInRun = 0;

  constructor(private readonly context: ResponderContext) {
    this.scriptContext = {
      ...context,
      root: context.cache.root,
      // Directories get even ids and files odd ones, so `attributes` needs no table.
      newPlaceholder: (isDirectory) => ({
        id: (this.lastPlaceholder += 2) + (isDirectory ? 0 : 1),
        isDirectory,
      }),
    };
  }

  get hasWork(): boolean {
    return this.current !== undefined || !this.queue.isEmpty;
  }

  isHelper(pid: number): boolean {
    return pid === this.context.helper.pid;
  }

  onProgramCall(thread: number, opened: number | undefined): void {
    this.context.onProgramCall(thread, opened);
  }

  async nextCommand(): Promise<Buffer> {
    this.runs.onHelperClosed();
    this.lookedUp.clear();
    let command = this.current?.script.commands.shift();
    while (!command && (await this.startNextScript())) command = this.current?.script.commands.shift();
    return Buffer.from(this.context.helper.password + JSON.stringify(command ?? null));
  }

  admitWriteOpen(inode: number): void {
    if (this.runs.admitHelper(inode)) return;
    if (this.current) this.current.runningInode = inode;
    throw new FsError('ETXTBSY');
  }

  lookup(caller: Caller, { directory, name }: Name, reply: Replier<ShownName>): void {
    const key = nameKey(directory, name);
    const files = this.current?.script.files;
    if (files?.has(key)) {
      this.lookedUp.add(key);
      return this.replyWith(caller, files.get(key), reply);
    }
    // The script lacks this name, so the tree has changed. Only ENOMEM keeps the kernel from dropping it for everybody.
    const parent = this.context.cache.kernel.find(directory);
    const node = parent && lastKnownAt({ parent, name });
    if (!node) throw new FsError('ENOMEM');
    this.replyWith(caller, node, reply);
  }

  attributes(caller: Caller, inode: number): ShownAttributes {
    if (inode >= FIRST_PLACEHOLDER)
      return showPlaceholder({ id: inode, isDirectory: inode % 2 === 0 }, caller);
    return this.context.show(this.context.cache.kernel.node(inode));
  }

  make(caller: Caller, { directory, name }: Name, reply: Replier<ShownName>): void {
    const script = this.current?.script;
    if (!script?.made || !script.files.has(nameKey(directory, name))) throw new FsError('EPERM');
    this.replyWith(caller, script.made, reply);
    this.markReplayed();
  }

  /**
   * A removal or rename does not say which file the kernel has under each name, and it may be a newer one than the
   * script's. ESTALE makes the kernel look the names up and retry, all under the directory's lock.
   */
  acceptRemoval(names: Name[]): void {
    if (!names.every(({ directory, name }) => this.lookedUp.has(nameKey(directory, name))))
      throw new FsError('ESTALE');
    const removed = this.current?.script.removed;
    if (removed) this.context.cache.kernel.onTakenForRemoved(removed);
    this.markReplayed();
  }

  markReplayed(): void {
    if (this.current) this.current.isReplayed = true;
  }

  /** Moves on to the next replay. Returns false at the end of a run. */
  private async startNextScript(): Promise<boolean> {
    const failed = this.endScript();
    const replay = failed ?? (this.replaysInRun++ < REPLAYS_PER_RUN ? this.queue.take() : undefined);
    if (!replay) {
      this.replaysInRun = 0;
      return false;
    }
    // A watcher that reacts to the event must find the new state, not the kernel's stale copy.
    await this.context.kernel.whenDropped('all');
    this.context.onReplaying(replay);
    const isRetry = failed !== undefined;
    const script = new Script(replay, this.scriptContext, isRetry);
    if (script.commands.length === 0) return true;
    this.current = { replay, script, isRetry, isReplayed: false };
    // If the kernel had a name cached as absent, it would fail the helper's call without asking the responder.
    this.context.cache.kernel.withhold(script.revived);
    await this.context.kernel.whenDropped('all');
    return true;
  }

  /** Returns the replay if it failed and is to be retried. */
  private endScript(): Replay | undefined {
    if (!this.current) return undefined;
    const { replay, script, isRetry, isReplayed, runningInode } = this.current;
    this.current = undefined;
    this.context.cache.kernel.withhold([]);
    for (const name of script.hiddenNames)
      this.context.kernel.dropName({ parent: { id: HIDDEN_DIRECTORY.id, kernelReferences: 1 }, name });
    if (!isReplayed && !isRetry) return replay;
    if (runningInode === undefined) this.counts[isReplayed ? 'told' : 'failed']++;
    else this.replayAfterRun(replay, runningInode);
    return undefined;
  }

  private replayAfterRun(replay: Replay, inode: number): void {
    this.runs.whenEnded(inode, () => {
      if (replay.at && lastKnownAt(replay.at)?.id === inode) this.context.replayAgain(replay);
    });
  }

  private replyWith(caller: Caller, given: ScriptFile | undefined, reply: Replier<ShownName>): void {
    const { cache } = this.context;
    const node = given && isNode(given) ? given : undefined;
    if (node) cache.kernel.addReference(node);
    const file = given && { inode: given.id, attributes: this.attributes(caller, given.id) };
    if (!reply({ file, keepMs: 0 }) && node) cache.kernel.forget(node.id, 1);
  }
}
