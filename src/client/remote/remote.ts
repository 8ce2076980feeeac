// This folder owns how files are named to the server: by path and inode number, or by an open handle.
// It is the only way to the session for the folders above.
//
// The trade-off: with paths, the server keeps nothing that a client cannot rebuild after a restart. But
// a rename elsewhere can overtake a request, which must then be tried again under the new path.
import type { Effort } from '../../delta/effort';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { OperationName, QueryName, Request } from '../../protocol/operations';
import { type Attr, OpenFlag, type Target, childPath, targetAt } from '../../protocol/structs';
import type { Cache, Node } from '../cache/cache';
import { Unreachable, WentOffline, isStale, waitForOthers } from '../errors';
import type { CallOptions, Doubt } from '../session/call';
import type { Link } from '../session/link';
import type { Apply, Session } from '../session/session';
import type { OpenFile } from './open-file';
import { OpenFiles } from './open-files';
import type { StandIn } from './stand-in';
import { type Soon, after } from '../../platform/soon';

export type { Apply, CallOptions, Doubt };

export const BACKGROUND: CallOptions = { independent: true, background: true };

export type LinkState = Readonly<
  Pick<
    Link,
    | 'connected'
    | 'isSilent'
    | 'isOffline'
    | 'isAway'
    | 'goesOffline'
    | 'lastConnectedAt'
    | 'foregroundAt'
    | 'reconnects'
    | 'onWork'
    | 'roundTripMs'
    | 'baseRoundTripMs'
    | 'flush'
    | 'unlessQuiet'
    | 'pulse'
  >
>;
export type TargetOf = (node: Node, handle?: number) => Target;

/** What other requests must know of the changes that were made before them. */
export interface ChangesAhead {
  /** Sends the changes whose calls have returned, and that are in no journal. */
  sendAcknowledged(): void;
  /** Waits for the journalled change of that number, unless the pins answer for the node. Undefined if it need not. */
  untilAnswered(number: number, node?: Node): Promise<void> | undefined;
  /** Waits until the pins take changes and locks again. */
  untilResumed(): Promise<void>;
  /** Where a file may be, if a lost session has made a rename that it left unanswered. */
  otherPathsOf(path: string): string[];
}

export const MAX_ATTEMPTS = 4;

/** For a query that the cache may answer once the mount is offline. Programs reach it through `orFromCache`. */
export const YIELDS_TO_CACHE: CallOptions = { independent: true, yieldsToCache: true };

/** The number of the last journalled change of that kind to the node or to a directory above it, or 0. */
function lastChangeOnPath(node: Node, kind: 'own' | 'naming'): number {
  let last = 0;
  for (let above: Node | undefined = node; above; above = above.parent)
    last = Math.max(last, above.pending?.[kind] ?? 0);
  return last;
}

/** Resolves if any attempt does, and otherwise rejects with the first one's error. */
const anyOf = (attempts: Promise<void>[]): Promise<void> =>
  attempts.reduce((earlier, next) => {
    next.catch(() => undefined);
    return earlier.catch((error: unknown) => next.catch(() => Promise.reject(error as Error)));
  });

/** A file may have been made, or have become read-only, since it was opened for writing. */
const flagsToOpenAgain = (file: OpenFile): number => file.flags | (file.writable ? OpenFlag.reopen : 0);

/**
 * A plain `Remote` can query, lock, open to read, and reopen what was open in a lost session. Any other
 * operation takes a `Remote<OperationName>`, which only changes/sender.ts has.
 */
export class Remote<Others extends OperationName = never> {
  readonly files: OpenFiles;
  readonly link: LinkState;
  /** For all that this client downloads. */
  readonly effort: Effort;
  ahead: ChangesAhead = {
    sendAcknowledged() {},
    untilAnswered: () => undefined,
    untilResumed: () => Promise.resolve(),
    otherPathsOf: () => [],
  };
  /** Undefined while the mount has no pins. */
  standIn: StandIn | undefined;
  /** The handles that were made since the server went away, so that it has never heard of them. */
  private readonly localHandles = new Set<number>();
  private lastHandle = 0;

  constructor(
    private readonly session: Session,
    private readonly cache: Cache,
    /** The mount's root, from the export's. Bytes, held one to a character. */
    readonly rootPath = '',
  ) {
    this.files = new OpenFiles(cache);
    this.link = session.link;
    this.effort = session.link.effort;
  }

  /** From now on a request may bring any handle to the server. */
  onConnected(): void {
    this.localHandles.clear();
  }

  /** Whether both ends have the feature. */
  has(feature: number): boolean {
    return this.session.has(feature);
  }

  /** Whether the pins answer for the node now, and not the server. */
  isHeld(node: Node): boolean {
    return this.standIn?.holds(node) === true;
  }

  /** Whether a call about the node has nobody to answer it for now. */
  isOfflineFor(node: Node): boolean {
    return this.link.isOffline && !this.isHeld(node);
  }

  hasWaitedInVain(since: number, carriesData = false): boolean {
    return this.session.hasWaitedInVain(since, carriesData);
  }

  /** From the export's root. Undefined once the file has no known name. */
  pathOf({ path }: Node): string | undefined {
    if (path === undefined || this.rootPath === '') return path;
    return path === '' ? this.rootPath : `${this.rootPath}/${path}`;
  }

  /** As `pathOf`, but by the names that the server has now, before the backlog is applied. */
  pathOnServerOf(node: Node): string | undefined {
    const names: string[] = [];
    for (let at = node; at !== this.cache.root;) {
      const place = at.nameOnServer;
      // Notices of two moves may arrive out of order and form a cycle.
      if (!place || names.unshift(place.name) > LIMITS.pathBytes / 2) return undefined;
      at = place.parent;
    }
    return names.reduce(childPath, this.rootPath);
  }

  /** Whether to retry after a stale path or handle. Notice of a rename or a restart arrives before that error. */
  mayHaveMoved(named: [Node, Target][]): boolean {
    return named.some(([node, { path, handle }]) => handle !== 0 || (this.pathOf(node) ?? path) !== path);
  }

  /** Whichever directory has the path of the mount's root now. */
  get rootTarget(): Target {
    return targetAt(this.rootPath);
  }

  /** Asks the server itself, also while the pins stand in for it. */
  describeRoot(options: CallOptions = {}): Promise<Attr> {
    return this.send('getattr', { target: this.rootTarget }, ({ attr }) => attr, options);
  }

  /** Names the node by an open handle if there is one, which survives renames and removal. */
  targetOf(node: Node, handle = this.files.handleOf(node)): Target {
    const { ino, generation } = node.attr;
    if (node === this.cache.root) return this.rootTarget;
    const path = this.pathOf(node) ?? '';
    if (path.length > LIMITS.pathBytes) throw new FsError('ENAMETOOLONG');
    return { handle, path, ino, generation };
  }

  /** A request about nodes. `build` runs again if one of them was renamed on the way. */
  async call<N extends QueryName | Others, T>(
    name: N,
    build: (targetOf: TargetOf) => Request<N>,
    apply: Apply<N, T>,
    options: CallOptions = { independent: true },
  ): Promise<T> {
    // First wait for the backlog's changes to these files, and from then on only for changes to their paths.
    let awaited: 'own' | 'naming' = 'own';
    for (let attempt = 1; ;) {
      const named: [Node, Target][] = [];
      const request = build((node, handle) => {
        const target = this.targetOf(node, handle);
        named.push([node, target]);
        return target;
      });
      const about = named[0]?.[0];
      const isLocal = (): boolean => about !== undefined && this.standIn?.answers(name, about) === true;
      const last = Math.max(0, ...named.map(([node]) => lastChangeOnPath(node, awaited)));
      const pending = this.standIn && isLocal() ? undefined : this.ahead.untilAnswered(last, about);
      awaited = 'naming';
      if (pending) {
        await this.session.waitBefore(options, pending);
        continue;
      }
      try {
        if (about && this.standIn && isLocal())
          return await this.askStandIn(this.standIn, name, about, request, apply);
        this.ahead.sendAcknowledged();
        return await this.callServer(name, request, apply, options, isLocal);
      } catch (error) {
        if (error instanceof WentOffline && isLocal()) continue;
        if (!isStale(error)) throw error;
      }
      if (this.mayHaveMoved(named) && attempt++ < MAX_ATTEMPTS) continue;
      for (const [node] of named) this.cache.names.recordStalePath(node);
      throw new FsError('ESTALE');
    }
  }

  /** A request through the file's handle, which is made first if there is none. */
  async callOnFile<N extends QueryName | Others, T>(
    file: OpenFile,
    name: N,
    build: (handle: number) => Request<N>,
    apply: Apply<N, T>,
    options?: CallOptions,
  ): Promise<T> {
    const own = file.node.pending?.own;
    if (own && !options?.bookkeeping)
      await this.session.waitBefore(options, this.ahead.untilAnswered(own, file.node) ?? Promise.resolve());
    if (file.handle === 0 || file.failure) await this.session.waitBefore(options, this.ensureHandle(file));
    const { handle, node } = file;
    const isLocal = (): boolean => this.isHeld(node);
    try {
      if (this.standIn && isLocal())
        return await this.askStandIn(this.standIn, name, node, build(handle), apply);
      this.ahead.sendAcknowledged();
      return await this.callServer(name, build(handle), apply, options, isLocal);
    } catch (error) {
      if (error instanceof WentOffline && isLocal())
        return this.callOnFile(file, name, build, apply, options);
      // A new session has reset the handle, so retry with a new one.
      if (isStale(error) && file.handle !== handle) return this.callOnFile(file, name, build, apply, options);
      throw isStale(error) ? (file.failure ?? new FsError('ESTALE')) : error;
    }
  }

  /** `node` is what the handle is for, or the directory of a new file. */
  newHandle(node?: Node): number {
    const isLocal = node !== undefined && this.standIn?.answers('list', node) === true;
    // Otherwise each handle's close would stay queued until the server returns, without bound.
    if (this.session.link.hasGivenUp && !isLocal) throw new Unreachable();
    this.lastHandle = (this.lastHandle % 0xffffffff) + 1;
    if (isLocal && !this.link.connected) this.localHandles.add(this.lastHandle);
    return this.lastHandle;
  }

  /** Closes the handle if `open` fails, since the server may have opened it all the same. */
  async withNewHandle<T>(node: Node | undefined, open: (handle: number) => Promise<T>): Promise<T> {
    const handle = this.newHandle(node);
    try {
      return await open(handle);
    } catch (error) {
      this.closeHandle(handle);
      throw error;
    }
  }

  /** The open precedes the caller's next request, unless the file is `opening` already or waits for the backlog. */
  async ensureHandle(file: OpenFile): Promise<void> {
    const pending =
      file.handle === 0 && this.ahead.untilAnswered(lastChangeOnPath(file.node, 'own'), file.node);
    if (pending) await pending;
    if (file.failure) throw file.failure;
    if (file.handle !== 0) return;
    file.opening ??= this.openLate(file).finally(() => (file.opening = undefined));
    await file.opening;
  }

  /**
   * Gets handles for the descriptors of the node and all below it, before a change makes their paths unusable.
   * If the backlog may delay those opens, it returns a promise that the change must await so as not to overtake them.
   */
  ensureHandlesOf(node: Node): Promise<unknown> | undefined {
    const { files } = this;
    const affected = node.directory ? files.all.filter((file) => node.contains(file.node)) : files.of(node);
    const lacking = affected.filter((file) => file.handle === 0);
    if (lacking.length === 0) return undefined;
    const mayBeHeldBack = lacking.some(
      (file) => file.opening !== undefined || lastChangeOnPath(file.node, 'own') !== 0,
    );
    const ensured = Promise.all(lacking.map((file) => waitForOthers(this.ensureHandle(file))));
    if (mayBeHeldBack) return ensured;
    ensured.catch(() => undefined);
    return undefined;
  }

  /** For a request that names no node, or has named its own. */
  send<N extends QueryName | Others, T>(
    name: N,
    request: Request<N>,
    apply: Apply<N, T>,
    options: CallOptions,
  ): Promise<T> {
    return this.session.call(name, request, apply, options);
  }

  /** Nobody waits for it: closing cannot fail, and a lost session has closed it already. */
  closeHandle(handle: number, canWait = true): void {
    this.standIn?.onClosed(handle);
    if (!this.localHandles.delete(handle)) this.closeOnServer(handle, canWait);
  }

  /** As `closeHandle`, for a handle that stays in use with the pins. */
  closeOnServer(handle: number, canWait = false): void {
    const leaves = canWait ? 'soon' : 'this turn';
    this.session
      .call('close', { handle }, () => undefined, { bookkeeping: true, independent: true, leaves })
      .catch(() => undefined);
  }

  /** Opens each file again under its old handle, so that unanswered calls can be sent as they are. */
  reopenAll(): void {
    for (const file of this.files.all) {
      const { node, handle } = file;
      if (handle === 0 || file.failure || this.isHeld(node)) continue;
      // With write-back, the server may not have its path yet.
      if (lastChangeOnPath(node, 'naming') !== 0) {
        file.handle = 0;
        this.ensureHandle(file).catch(() => undefined);
      } else {
        this.reopen(file);
      }
    }
  }

  reopen(file: OpenFile, knownPath?: string): void {
    const { session, files } = this;
    const { serial } = session;
    const { node, handle } = file;
    const flags = file.flags | OpenFlag.reopen;
    const target = this.targetOf(node, 0);
    target.path = knownPath ?? target.path;
    // A rename in doubt gives several possible paths, of which at most one leads to the file.
    const attempts = [target.path, ...this.ahead.otherPathsOf(target.path)].map((path) =>
      session.call(
        'open',
        { target: { ...target, path }, handle, flags, readLength: 0, unless: undefined },
        ({ attr }) => this.cache.recordAttributes(node, attr, 'tell-kernel'),
        { bookkeeping: true },
      ),
    );
    anyOf(attempts).catch((error: FsError) => {
      if (serial !== session.serial || error instanceof Unreachable) return;
      files.disable(file, error.code === 'EROFS' ? error : new FsError('ESTALE'));
    });
  }

  /** The session takes the call back if the pins come to answer it. */
  private callServer<N extends OperationName, T>(
    name: N,
    request: Request<N>,
    apply: Apply<N, T>,
    options: CallOptions | undefined,
    isWithdrawn: () => boolean,
  ): Promise<T> {
    return this.session.call(name, request, apply, this.standIn ? { ...options, isWithdrawn } : options);
  }

  private askStandIn<N extends OperationName, T>(
    standIn: StandIn,
    name: N,
    node: Node,
    request: Request<N>,
    apply: Apply<N, T>,
  ): Soon<T> {
    return after(standIn.answer(name, node, request), (reply) => apply(reply, this.session.now));
  }

  private async openLate(file: OpenFile): Promise<void> {
    const handle = this.newHandle(file.node);
    try {
      await this.call(
        'open',
        (targetOf) => ({
          target: targetOf(file.node),
          handle,
          flags: flagsToOpenAgain(file),
          readLength: 0,
          unless: undefined,
        }),
        () => {
          if (!file.released) file.handle = handle;
        },
        // The program believes that the file is open and may remove it next, so nothing may overtake this.
        { independent: false },
      );
    } finally {
      if (file.handle === 0) this.closeHandle(handle);
    }
  }
}
