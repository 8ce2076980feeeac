// What watchers have been told of one directory. Comparing it with a listing finds what they have missed.
import type { Time } from '../../protocol/codec';
import type { Event } from '../../protocol/events';
import type { Identity } from '../../protocol/identity';
import type { NameUpdate } from '../../protocol/messages';
import { type Attr, isDirectory, isRegular } from '../../protocol/structs';
import { type Node, type Place, directoryOf } from '../cache/cache';

/** Far smaller than the attributes, since a watcher may have more names than the cache does. */
export interface Seen extends Identity {
  isDirectory: boolean;
  isFile: boolean;
  size: number;
  modifiedAt: number;
  /** Differs after a change of attributes. */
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
  // What happens inside a directory moves its times, and is no event for the directory above.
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
  /** What the server has said of names whose events have yet to come. They may be lost on the way. */
  private readonly heard = new Map<string, Seen | undefined>();
  /** Files whose close has not been told. What was heard of them may be their final state already. */
  private readonly unclosed = new Set<string>();

  constructor(private readonly dir: Node) {}

  get size(): number {
    return this.names.size;
  }

  onChange({ name, state, attr }: NameUpdate): void {
    if (name !== '' && state !== 'unknown') this.heard.set(name, attr && seenIn(attr));
  }

  onTold({ name, kind }: Event): void {
    if (kind === 'created' || kind === 'modified') this.unclosed.add(name);
    else if (kind !== 'attributes') this.unclosed.delete(name);
    if (this.heard.has(name)) {
      const seen = this.heard.get(name);
      if (seen) this.names.set(name, seen);
      else this.names.delete(name);
      this.heard.delete(name);
    }
    if (!this.names.get(name)?.isFile) this.unclosed.delete(name);
  }

  /** Takes over the cache's listing, which must be complete, and returns what differs. */
  update(): Difference[] {
    const { dir: parent, names } = this;
    const { entries, undescribed } = directoryOf(parent);
    const differences: Difference[] = [];
    this.heard.clear();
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

  /** For a directory that has gone. */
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
