// Sets the inotify watches that tell when a path comes to lead elsewhere. They hold nothing open, so a disk can
// still be unmounted. Each file on the way is watched itself, which leaves out most of what its neighbours do.
// Paths are bytes, held one to a character.
import { dirname } from 'node:path';
import { At } from '../../platform/at-flags';
import { O_PATH, close, openIfThere } from '../../platform/files';
import { InotifyMask, addWatch, removeWatch } from '../../platform/inotify';
import { type Mount, readMountTable } from '../../platform/mount-table';
import { type Stat, statAt } from '../../platform/stat';
import { isDirectory } from '../../protocol/structs';
import { isRemoteType } from '../disk/file-systems';
import { type Resolved, resolveLinks } from './links';

/** `attrib` also tells that the file has lost a name. */
const OF_FILE = InotifyMask.moveSelf | InotifyMask.attrib | InotifyMask.modify;
const NAME_LOST = InotifyMask.delete | InotifyMask.movedFrom | InotifyMask.movedTo;
const NAME_MADE = InotifyMask.create | InotifyMask.movedTo;

/** The events that matter beyond a change of the path itself: in the directories on the way, and in the last. */
interface Extras {
  onTheWay?: number;
  atEnd?: number;
}

const keyOf = ({ device, ino }: Stat): string => `${device} ${ino}`;

/** A disk that is mounted on demand counts too, since it is unmounted if nobody looks at it. */
const needsTimer = ({ type }: Mount): boolean => isRemoteType(type) || type === 'autofs';

function withFile<T>(path: string, use: (fd: number) => T): T | undefined {
  const fd = openIfThere(At.workingDirectory, path, O_PATH);
  if (fd === undefined) return undefined;
  try {
    return use(fd);
  } finally {
    close(fd);
  }
}

export class PathWatches {
  /** Whether the last `renew` could watch all that it followed. */
  areComplete = false;
  /** The watches' numbers, by file. */
  private watches = new Map<string, number>();
  private mounts: readonly Mount[] = [];

  constructor(private readonly inotifyFd: number | undefined) {}

  /** Keeps only the watches that `look` sets through `follow`. */
  renew<T>(look: () => T): T {
    const { inotifyFd, watches: earlier } = this;
    if (inotifyFd === undefined) return look();
    this.watches = new Map();
    this.areComplete = true;
    this.attempt(() => (this.mounts = readMountTable()));
    const found = look();
    const kept = new Set(this.watches.values());
    for (const watch of earlier.values()) if (!kept.has(watch)) removeWatch(inotifyFd, watch);
    return found;
  }

  /** Resolves the path, and watches each name before it looks at it. */
  follow(path: string, extras: Extras = {}): Resolved {
    return resolveLinks(path, (step, leadsOn) => {
      if (this.areComplete) this.attempt(() => this.watchStep(step, leadsOn, extras));
    });
  }

  /** Whatever fails, such as at inotify's limit or without leave to read, is left to the timer. */
  private attempt(work: () => unknown): void {
    try {
      work();
    } catch {
      this.areComplete = false;
    }
  }

  private watchStep(path: string, leadsOn: boolean, { onTheWay = 0, atEnd = 0 }: Extras): void {
    const mounted = this.mounts.filter(({ mountPoint }) => mountPoint === path);
    if (mounted.some(needsTimer)) {
      this.areComplete = false;
      return;
    }
    const found = this.watch(path, InotifyMask.moveSelf | (leadsOn ? onTheWay : atEnd), OF_FILE);
    if (!found) return this.watchMissing(path);
    // Only its parent tells at once that an empty directory is removed, or that one under a mount is renamed.
    if (isDirectory(found.mode) && (!leadsOn || mounted.length > 0)) this.watchName(path);
    this.confirm(path, found);
  }

  private watchMissing(path: string): void {
    const parent = dirname(path);
    const found = this.watch(parent, NAME_MADE);
    this.watchName(parent);
    this.confirm(parent, found);
    this.confirm(path, undefined);
  }

  private watchName(path: string): void {
    if (path !== '/') this.watch(dirname(path), NAME_LOST);
  }

  /** A change between opening a file and watching it raises no event. */
  private confirm(path: string, watched: Stat | undefined): void {
    const now = withFile(path, (fd) => keyOf(statAt(fd, '', false)));
    if (now !== (watched && keyOf(watched))) this.areComplete = false;
  }

  /** Undefined if nothing is there. */
  private watch(path: string, ofDirectory: number, ofFile = ofDirectory): Stat | undefined {
    const { inotifyFd, watches } = this;
    if (inotifyFd === undefined) return undefined;
    return withFile(path, (fd) => {
      const stat = statAt(fd, '', false);
      const key = keyOf(stat);
      const mask = isDirectory(stat.mode) ? ofDirectory : ofFile;
      watches.set(key, addWatch(inotifyFd, fd, mask | (watches.has(key) ? InotifyMask.add : 0)));
      return stat;
    });
  }
}
