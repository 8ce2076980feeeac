// Programs whose watches /proc does not show, such as password managers. A watch keeps its file in the kernel, so
// while such a program runs, every file that the kernel has cached counts as watched.
import { LIMITS } from '../../protocol/limits';
import type { HiddenProcess } from '../replaying';
import { type Cache, type Node, directoryOf } from '../cache/cache';

const MOST_OPENS = 16384;
const MOST_NAMES = 8;
/** Callers outside the client's pid namespace. FUSE gives their pid as 0, and /proc does not list them. */
const OUTSIDERS: HiddenProcess = {
  pid: 0,
  name: 'programs outside this container',
  threads: [0],
  isOutsider: true,
};

/** By thread: the inodes that it has opened. */
export type Opens = Map<number, Set<number>>;

export class HiddenPrograms {
  /** The directories in which a hidden program could be watching something, from the root down. */
  directories = new Set<Node>();
  /** Whether `directories` reached its limit and is incomplete. */
  hasLeftOut = false;
  private processes: HiddenProcess[] = [];
  /** The files that hidden programs opened, the latest last, with the pid. These are the likeliest to be watched. */
  private readonly opened = new Map<Node, number>();
  private opens: Opens = new Map();
  private openCount = 0;

  constructor(private readonly cache: Cache) {}

  get exist(): boolean {
    return this.processes.length > 0;
  }

  get names(): string[] {
    const names = [...new Set(this.processes.map(({ name }) => name))].sort();
    return names.length > MOST_NAMES ? [...names.slice(0, MOST_NAMES), 'others'] : names;
  }

  get openedFiles(): Iterable<Node> {
    return this.opened.keys();
  }

  /** Records an open by any program, since only the next search shows which programs are hidden. */
  onOpen(thread: number, inode: number): void {
    if (this.openCount >= MOST_OPENS) return;
    const inodes = this.opens.get(thread) ?? new Set();
    if (!inodes.has(inode)) this.openCount++;
    this.opens.set(thread, inodes.add(inode));
  }

  /** Returns and resets the recorded opens. Call it as a search starts. */
  takeOpens(): Opens {
    const { opens } = this;
    this.opens = new Map();
    this.openCount = 0;
    return opens;
  }

  /** For the opens of a search that has failed. */
  putBack(opens: Opens): void {
    for (const [thread, inodes] of opens) for (const inode of inodes) this.onOpen(thread, inode);
  }

  onFound(found: HiddenProcess[], opens: Opens): void {
    const { opened, cache } = this;
    const known = new Set(this.processes.map(({ name, pid }) => `${pid} ${name}`));
    const processes = [...found, OUTSIDERS].filter(
      ({ pid, name, threads, isOutsider }) =>
        !isOutsider || known.has(`${pid} ${name}`) || threads.some((thread) => opens.has(thread)),
    );
    this.processes = processes;
    for (const { pid, threads } of processes) {
      for (const inode of threads.flatMap((thread) => [...(opens.get(thread) ?? [])])) {
        const node = cache.kernel.find(inode);
        if (!node) continue;
        opened.delete(node);
        opened.set(node, pid);
      }
    }
    const pids = new Set(processes.map(({ pid }) => pid));
    for (const [node, pid] of opened) {
      const isGone = node.kernelReferences === 0 || (!node.parent && node !== cache.root);
      if (isGone || !pids.has(pid) || opened.size > LIMITS.presumedWatches) opened.delete(node);
    }
    this.directories = new Set();
    this.hasLeftOut = this.exist && !this.findDirectories();
  }

  /** Fills `directories`. Returns false if they do not all fit. */
  private findDirectories(): boolean {
    const reached = [this.cache.root];
    for (const dir of reached) {
      let isInUse = dir.kernelReferences > 0;
      for (const { node } of directoryOf(dir).entries.values()) {
        if (node?.directory) reached.push(node);
        isInUse ||= node !== undefined && node.kernelReferences > 0;
      }
      if (!isInUse) continue;
      if (this.directories.size === LIMITS.presumedWatches) return false;
      this.directories.add(dir);
    }
    return true;
  }
}
