// Fails later changes that depend on a refused one. A program does not know that its journalled change was refused, so
// what it does next could destroy the only copy of some data. The guard holds, however much time passes, until `netfs
// sync` has reported the refusal to the user, or `netfs resolve` settles it.
import { fromBytes } from '../../../platform/libc';
import type { Log } from '../../../platform/log';
import { type Change, haltsJournal, placesOf } from '../../../protocol/changes';
import type { FsError } from '../../../protocol/errors';
import { identityKey } from '../../../protocol/identity';
import { looksLikeLock } from '../../../protocol/lock-names';
import { childPath } from '../../../protocol/structs';
import {
  type Cache,
  type Layer,
  type LocalChange,
  type Node,
  type Place,
  lastKnownAt,
} from '../../cache/cache';
import type { Cause, History } from './history';
import { errorOf } from './refusals';

interface Ban {
  error: FsError;
  hasBeenLogged?: boolean;
}

/** A key by the directory's identity, which stays valid when its node is evicted. */
const keyOf = ({ parent, name }: Place): string => `${identityKey(parent.attr)}/${name}`;

export const isHalt = ({ code, haltedBy }: Cause): boolean =>
  haltedBy !== undefined || (code !== undefined && haltsJournal(code));

const changesData = (change: Change): boolean =>
  change.kind === 'write' || (change.kind === 'setattr' && change.size !== undefined);

export class RefusalGuard {
  /** Files that lack a write, by identity. Those that a halt has cut short stay here even after `netfs sync`. */
  private readonly incomplete = new Map<string, Ban & { isCutShort: boolean; history: History }>();
  /** Names whose file is not what a program believes: it thinks that it has moved, removed or created that file. */
  private readonly mistaken = new Map<string, Ban & { history: History; path: string }>();
  /** After a halt: the threads whose writes were withheld, and whether any program has been told. */
  private halt: (Ban & { writers: Set<number>; isTold: boolean }) | undefined;

  constructor(
    private readonly cache: Cache,
    private readonly log: Log,
  ) {}

  /** `wasTried`: the server has refused this very change, and not only an earlier one. */
  onNotDone(
    change: Change,
    { subject, entries }: Layer,
    history: History,
    cause: Cause,
    wasTried: boolean,
  ): void {
    const error = errorOf(cause);
    if (changesData(change))
      this.incomplete.set(identityKey(subject.attr), { error, isCutShort: isHalt(cause), history });
    const sources = { rename: entries.slice(0, 1), link: subject.entries }[change.kind as string] ?? [];
    const contested = wasTried && !isHalt(cause) ? entries : [];
    for (const place of [...sources, ...contested])
      this.mistaken.set(keyOf(place), {
        error,
        history,
        path: childPath(place.parent.path ?? '', place.name),
      });
    if (!isHalt(cause) || !history.isWorthReporting) return;
    this.halt = { error, writers: this.halt?.writers ?? new Set(), isTold: false };
    if (history.writer !== undefined) this.halt.writers.add(history.writer);
  }

  /** Lifts the ban on a file that was truncated to nothing, or whose inode number now belongs to a new file. */
  onStartingAfresh({ attr }: Node): void {
    if (this.incomplete.size > 0) this.incomplete.delete(identityKey(attr));
  }

  onReported(): void {
    this.mistaken.clear();
    this.halt = undefined;
    for (const [key, { isCutShort }] of this.incomplete) if (!isCutShort) this.incomplete.delete(key);
  }

  /** As `onReported`, for the refusals at that path and for that name. `root` is the mount's `path` setting. */
  onResolving(path: string, root: string): void {
    this.halt = undefined;
    for (const [key, ban] of this.mistaken)
      if (ban.history.path === path || childPath(root, ban.path) === path) this.mistaken.delete(key);
    for (const [key, { isCutShort, history }] of this.incomplete)
      if (!isCutShort && history.path === path) this.incomplete.delete(key);
  }

  /** Throws if the change rests on a refused one. */
  check(change: LocalChange): void {
    if (this.halt && change.kind === 'create') this.checkMayPublish(change.at, change.pid);
    if (this.incomplete.size > 0 && change.kind === 'link') this.checkComplete(change.file.node, change.at);
    if (this.incomplete.size > 0 && change.kind === 'rename')
      this.checkComplete(lastKnownAt(change.at), change.at);
    if (this.mistaken.size === 0) return;
    const overwrites = change.kind === 'open' || (change.kind === 'setattr' && change.size !== undefined);
    for (const place of overwrites ? change.file.node.entries : placesOf<Place>(change))
      this.checkName(place);
  }

  /**
   * After a halt, refuses to create lock files: a program takes one to publish work that may now be missing, as git
   * does with a ref. It stops each thread that lost a write, and the first to try, which may publish another's work.
   */
  private checkMayPublish(place: Place, pid: number | undefined): void {
    const { halt } = this;
    if (!halt || !looksLikeLock(place.name) || (halt.isTold && !halt.writers.has(pid ?? 0))) return;
    halt.isTold = true;
    this.enforce(halt, place);
  }

  /** A file that lacks data must not replace a good one. */
  private checkComplete(node: Node | undefined, place: Place): void {
    const ban = node && this.incomplete.get(identityKey(node.attr));
    if (ban?.isCutShort) throw ban.error;
    this.enforce(ban, place);
  }

  /** After a refused `mv f f.old`, for example, writing a new `f` would destroy the only copy of the old. */
  private checkName(place: Place): void {
    if (this.cache.trust.isFreshlyAbsent(place)) this.mistaken.delete(keyOf(place));
    else this.enforce(this.mistaken.get(keyOf(place)), place);
  }

  private enforce(ban: Ban | undefined, { parent, name }: Place): void {
    if (!ban) return;
    const path = fromBytes(childPath(parent.path ?? '', name));
    if (!ban.hasBeenLogged)
      this.log.warn(
        `a change to ${path} has failed, since it may rest on one that the server refused: run netfs sync`,
      );
    ban.hasBeenLogged = true;
    throw ban.error;
  }
}
