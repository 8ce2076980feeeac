// File times by the simulated clock. A file gets a new one when the server first finds it changed.
import { readFileSync, readdirSync } from 'node:fs';
import { product } from '../product.mjs';

const { AttrFlag, isDirectory, isRegular } = product('protocol/structs');
const { LIMITS } = product('protocol/limits');
const { AttributeReader } = product('server/disk/attributes');

const REAL_TIMES_FROM = 10n ** 9n;
const NEVER = { seconds: 0n, nanoseconds: 0 };

const asTime = (micros) => ({
  seconds: BigInt(Math.floor(micros / 1e6)),
  nanoseconds: (micros % 1e6) * 1000,
});

function contentOf(path, { mode }) {
  if (isDirectory(mode)) return readdirSync(path).join('/');
  return isRegular(mode) ? readFileSync(path, 'latin1') : '';
}

export class Times {
  #files = new Map();
  #last = 0;

  constructor(world) {
    this.world = world;
  }

  get nowMs() {
    return this.world.scheduler.clock.wallMs() + this.world.serverAheadMs;
  }

  /** An mtime that somebody has set is the same in every replay, and stays. */
  of(path, stat) {
    const given = stat.mtime.seconds < REAL_TIMES_FROM ? stat.mtime : undefined;
    const content = contentOf(path, stat);
    const status = [stat.mode, stat.nlink, given?.seconds, given?.nanoseconds].join();
    const before = this.#files.get(stat.ino);
    if (before?.content === content && before.status === status) return before;
    const now = asTime((this.#last = Math.max(this.#last + 1, Math.floor(this.nowMs) * 1000)));
    const isWritten = before?.content !== content || before.given;
    const times = { content, status, given, ctime: now, mtime: given ?? (isWritten ? now : before.mtime) };
    this.#files.set(stat.ino, times);
    return times;
  }
}

export class TimesReader extends AttributeReader {
  world;

  peek(dir, name) {
    const stat = super.peek(dir, name);
    const { mtime, ctime } = this.world.times.of(`/proc/self/fd/${dir}${name && '/'}${name}`, stat);
    return { ...stat, mtime, ctime, atime: NEVER, btime: undefined };
  }

  /** The executor's look. Nothing counts as made too long after its change was begun. */
  stat(fd) {
    return { ...this.peek(fd, ''), ctime: NEVER };
  }

  describe(...file) {
    const attr = super.describe(...file);
    const ageMs = this.world.times.nowMs - 1000 * Number(attr.ctime.seconds);
    if (ageMs > LIMITS.timesReliableAfterMs) attr.flags |= AttrFlag.timesReliable;
    else attr.flags &= ~AttrFlag.timesReliable;
    return attr;
  }
}
