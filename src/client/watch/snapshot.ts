// One directory as watchers know it from their events. Comparing it with a listing finds what they have missed.
import type { Time } from '../../protocol/codec';
import type { Event } from '../../protocol/events';
import type { Identity } from '../../protocol/identity';
import type { NameUpdate } from '../../protocol/messages';
import { type Attr, isDirectory, isRegular } from '../../protocol/structs';
import { type Node, type Place, directoryOf } from '../cache/cache';

/** A compact form of the attributes, since snapshots may hold more names than the cache does. */
export interface Seen extends Identity {
  isDirectory: boolean;
  isFile: boolean;
  size: number;
  modifiedAt: number;
  /** A value that differs after any change of attributes. */
  status: number;
}

export interface Difference {
  at: Place;
  before: Seen | undefined;
  after: Seen | undefined;
  node: Node | undefined;
}

const secondsOf = ({ seconds, nanoseconds }: Time): number => Number(seconds) + nanoseconds / 1e9;

function seenIn({ ino, generation, mode, uid, gid, size, mtime, ctime }: Attr): Seen {
  // A directory's times are left out: changes inside it move them, but raise no event in its parent.
  return isDirectory(mode)
    ? {
        ino,
        generation,
        isDirectory: true,
        isFile: false,
        size: 0,
        modifiedAt: 0,
        status: (uid * 65599 + gid) * 4096 + mode,
      }
    : {
        ino,
        generation,
        isDirectory: false,
        isFile: isRegular(mode),
        size,
        modifiedAt: secondsOf(mtime),
        status: secondsOf(ctime),
      };
}

const isSame = (a: Seen, b: Seen): boolean =>
  a.ino === b.ino &&
  a.generation === b.generation &&
  a.size === b.size &&
  a.modifiedAt === b.modifiedAt &&
  a.status === b.status;

export class Snapshot {
  private readonly names = new Map<string, Seen>();
  /** The state that notices gave for names whose events are still to come. It waits here, as events can be lost. */
  private readonly awaitingEvent = new Map<string, Seen | undefined>();
  /** Files whose close has not been replayed. `update` reports them as written even if their state is the same. */
  private readonly unclosed = new Set<string>();

  constructor(private readonly dir: Node) {}

  get size(): number {
    return this.names.size;
  }

  onChange({ name, state, attr }: NameUpdate): void {
    if (name !== '' && state !== 'unknown') this.awaitingEvent.set(name, attr && seenIn(attr));
  }

  onEvent({ name, kind }: Event): void {
    if (kind === 'created' || kind === 'modified') this.unclosed.add(name);
    else if (kind !== 'attributes') this.unclosed.delete(name);
    if (this.awaitingEvent.has(name)) {
      const seen = this.awaitingEvent.get(name);
      if (seen) this.names.set(name, seen);
      else this.names.delete(name);
      this.awaitingEvent.delete(name);
    }
    if (!this.names.get(name)?.isFile) this.unclosed.delete(name);
  }

  /** Updates the snapshot from the cache's listing, which must be complete, and returns the differences. */
  update(): Difference[] {
    const { dir: parent, names } = this;
    const { entries, undescribed } = directoryOf(parent);
    const differences: Difference[] = [];
    this.awaitingEvent.clear();
    for (const name of this.unclosed) {
      const seen = names.get(name);
      if (seen) seen.modifiedAt = NaN;
    }
    this.unclosed.clear();
    for (const [name, before] of names) {
      if (entries.get(name)?.node || undescribed?.has(name)) continue;
      differences.push({ at: { parent, name }, before, after: undefined, node: undefined });
      names.delete(name);
    }
    for (const { name, node, unlisted } of entries.values()) {
      if (!node || unlisted) continue;
      const [before, after] = [names.get(name), seenIn(node.attr)];
      if (before && isSame(before, after)) continue;
      differences.push({ at: { parent, name }, before, after, node });
      names.set(name, after);
    }
    return differences;
  }

  /** Reports every name as removed, for a directory that has gone. */
  empty(): Difference[] {
    const { dir: parent } = this;
    const gone = [...this.names].map(([name, before]) => ({
      at: { parent, name },
      before,
      after: undefined,
      node: undefined,
    }));
    this.names.clear();
    return gone;
  }
}
