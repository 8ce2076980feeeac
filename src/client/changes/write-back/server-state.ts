// What the client must know of the server to accept a change for it: its time, and the room on its disks.
// Both are asked for in the background, for as long as the mount is in use.
import type { Clock, Timer } from '../../../platform/clock';
import type { Time } from '../../../protocol/codec';
import { Feature } from '../../../protocol/features';
import { diskOf } from '../../../protocol/inode-numbers';
import { LIMITS } from '../../../protocol/limits';
import type { Reply } from '../../../protocol/operations';
import type { Cache, Node } from '../../cache/cache';
import type { Remote } from '../../remote/remote';
import type { Backlog } from './backlog';

const OLD_AFTER_MS = 60_000;
/** A disk with less left than this, or than a tenth of its size, counts as nearly full. */
const RESERVE_BYTES = 64 * 1024 * 1024;
const RESERVE_FILES = 256;
/** The times that a kernel gives to files lag behind its clock by up to this much. */
const KERNEL_TICK_MS = 10;
const MICROSECONDS = 1_000_000;

interface Disk {
  /** The highest known directory on this disk. */
  top: Node;
  usedAt: number;
  isBeingAsked: boolean;
  /** The last answer, with how much of the backlog was settled when it was requested. */
  room?: { usage: Reply<'room'>; askedAt: number; settled: number; settledBytes: number };
}

const microsecondsOf = ({ seconds, nanoseconds }: Time): number =>
  Number(seconds) * MICROSECONDS + Math.ceil(nanoseconds / 1000);

/** A file that the server has not made yet is on its directory's disk. */
export function diskOfNode(node: Node): number {
  let known = node;
  while (known.isUnmade && known.lastParent) known = known.lastParent;
  return diskOf(known.attr.ino);
}

export class ServerState {
  private readonly disks = new Map<number, Disk>();
  private timer: Pick<Timer, 'close'> | undefined;
  /** The server's clock is at least this far ahead. */
  private aheadMs = 0;
  private lastStamp = 0;

  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly backlog: Backlog,
    private readonly clock: Clock,
  ) {}

  get nowMs(): number {
    return this.clock.wallMs() + this.aheadMs;
  }

  /**
   * A timestamp for a change that is made now, by the server's clock. It is later than any file time that this client
   * has seen from the server, and earlier than any that the server will assign.
   */
  private nextStamp(): Time {
    const now = Math.floor((this.nowMs - KERNEL_TICK_MS) * 1000);
    // Anything far ahead comes from before the clock was set back.
    const recent = [this.lastStamp, microsecondsOf(this.cache.inodes.latestChange)].filter(
      (time) => time < now + 60 * MICROSECONDS,
    );
    const stamp = (this.lastStamp = Math.max(now, ...recent.map((time) => time + 1)));
    return { seconds: BigInt(Math.floor(stamp / MICROSECONDS)), nanoseconds: (stamp % MICROSECONDS) * 1000 };
  }

  /** `now` is the time for a change in the directory. `fit` rounds any time as the directory's disk would. */
  stampIn(dir: Node): { now: Time; fit: (time: Time) => Time } {
    const { top } = this.onUsed(dir);
    // Programs cannot set a ctime, so a whole-second one almost surely means that the disk keeps only whole seconds.
    const keepsWholeSeconds = (top.pending?.base ?? top.attr).ctime.nanoseconds === 0;
    const fit = (time: Time): Time => (keepsWholeSeconds ? { seconds: time.seconds, nanoseconds: 0 } : time);
    return { now: fit(this.nextStamp()), fit };
  }

  /** Whether the directory's disk can take so many more bytes, beside the backlog, without being nearly full. */
  hasRoom(dir: Node, bytes: number): boolean {
    const room = this.usageAfterBacklog(dir);
    if (!room || room.isReadOnly) return false;
    const { blockSize, blocks, blocksAvailable, files, filesFree } = room;
    // Some file systems make inodes as they need them, and count none.
    const hasInodes = files === 0 || filesFree > RESERVE_FILES;
    return (
      hasInodes && blocksAvailable * blockSize - bytes > Math.min(RESERVE_BYTES, (blocks * blockSize) / 10)
    );
  }

  /** The disk's usage, assuming that every change takes room and none frees any. Undefined if unknown or too old. */
  usageAfterBacklog(dir: Node): Reply<'room'> | undefined {
    const { room } = this.onUsed(dir);
    if (!room || (this.clock.now() - room.askedAt > OLD_AFTER_MS && !this.remote.link.isSilent))
      return undefined;
    const { usage } = room;
    const changes = this.backlog.last - room.settled;
    const blocks =
      changes + Math.ceil((this.backlog.acceptedBytes - room.settledBytes) / Math.max(usage.blockSize, 1));
    return {
      ...usage,
      blocksFree: Math.max(usage.blocksFree - blocks, 0),
      blocksAvailable: Math.max(usage.blocksAvailable - blocks, 0),
      filesFree: Math.max(usage.filesFree - changes, 0),
    };
  }

  onUsed(dir: Node): Disk {
    const number = diskOfNode(dir);
    let disk = this.disks.get(number);
    if (!disk) {
      let top = dir;
      while (top.parent && diskOfNode(top.parent) === number) top = top.parent;
      disk = { top, usedAt: 0, isBeingAsked: false };
      this.disks.set(number, disk);
      void this.ask(disk);
    }
    disk.usedAt = this.clock.now();
    this.timer ??= this.remote.link.pulse.add(() => this.askAll());
    return disk;
  }

  /** Resolves once the root's disk is known, if it can be. */
  start(): Promise<void> {
    const disk = { top: this.cache.root, usedAt: this.clock.now(), isBeingAsked: false };
    this.disks.set(diskOfNode(disk.top), disk);
    this.onUsed(disk.top);
    return this.ask(disk);
  }

  /** Forgets the free space of all disks, after a halt has shown it to be wrong. */
  forgetRoom(): void {
    for (const disk of this.disks.values()) disk.room = undefined;
  }

  private askAll(): void {
    for (const [number, disk] of this.disks) {
      const isInUse = this.clock.now() - disk.usedAt < LIMITS.renewalMs && disk.top.path !== undefined;
      if (isInUse) void this.ask(disk);
      else this.disks.delete(number);
    }
    if (this.disks.size > 0) return;
    this.timer?.close();
    this.timer = undefined;
  }

  private async ask(disk: Disk): Promise<void> {
    const { remote, clock } = this;
    if (disk.isBeingAsked || !remote.link.connected || !remote.has(Feature.writeBack)) return;
    disk.isBeingAsked = true;
    const { settled, settledBytes } = this.backlog;
    const record = (room: Reply<'room'>): void => {
      disk.room = { usage: room, askedAt: clock.now(), settled, settledBytes };
      // A delayed reply carries an old time, so lower the estimate only if the round trip cannot explain it.
      const ahead = room.timeMs - clock.wallMs();
      if (ahead > this.aheadMs || ahead + (clock.now() - askedAt) + 1 < this.aheadMs) this.aheadMs = ahead;
    };
    const askedAt = clock.now();
    await remote.call('room', (targetOf) => ({ target: targetOf(disk.top) }), record).catch(() => undefined);
    disk.isBeingAsked = false;
  }
}
