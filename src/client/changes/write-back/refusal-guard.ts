// A program whose change was refused does not know it, and goes on as if the change had been made. What it does next
// may then destroy the only copy of something. So a later change that rests on a refused one fails, however much
// later it comes, until `netfs sync` has told the user of the refusal.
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

/** It outlasts the directory's node. */
const keyOf = ({ parent, name }: Place): string => `${identityKey(parent.attr)}/${name}`;

export const isHalt = ({ code, haltedBy }: Cause): boolean =>
  haltedBy !== undefined || (code !== undefined && haltsJournal(code));

const changesData = (change: Change): boolean =>
  change.kind === 'write' || (change.kind === 'setattr' && change.size !== undefined);

export class RefusalGuard {
  /** By identity: files that lack a write. Those that a failing disk has cut short stay here after a sync too. */
  private readonly incomplete = new Map<string, Ban & { isCutShort: boolean }>();
  /** Names that lead to a file which their program believes to be elsewhere, gone or its own. */
  private readonly mistaken = new Map<string, Ban>();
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
      this.incomplete.set(identityKey(subject.attr), { error, isCutShort: isHalt(cause) });
    const sources = { rename: entries.slice(0, 1), link: subject.entries }[change.kind as string] ?? [];
    const contested = wasTried && !isHalt(cause) ? entries : [];
    for (const place of [...sources, ...contested]) this.mistaken.set(keyOf(place), { error });
    if (!isHalt(cause) || !history.isWorthReporting) return;
    this.halt = { error, writers: this.halt?.writers ?? new Set(), isTold: false };
    if (history.writer !== undefined) this.halt.writers.add(history.writer);
  }

  /** It has been emptied, or its inode number has passed to a new file. */
  onStartingAfresh({ attr }: Node): void {
    if (this.incomplete.size > 0) this.incomplete.delete(identityKey(attr));
  }

  onReported(): void {
    this.mistaken.clear();
    this.halt = undefined;
    for (const [key, { isCutShort }] of this.incomplete) if (!isCutShort) this.incomplete.delete(key);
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
   * A program that takes a lock file is about to publish its work, as git does with a ref, and that work may be
   * missing. It may have been another process's, so the first to try is stopped too.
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
