// Wires the parts of a client together, and passes the server's news to them.
import type { Log } from '../platform/log';
import { missingFeatures } from '../protocol/features';
import type { Change, Welcome } from '../protocol/messages';
import type { Reply } from '../protocol/operations';
import type { Owner } from '../protocol/structs';
import { Attributes } from './cache/attributes';
import { applyChange, doubtEverything } from './cache/changes';
import { Directories } from './cache/directories';
import { Names } from './cache/names';
import type { KernelCache, Node } from './cache/node';
import { Tree } from './cache/tree';
import { Xattrs } from './cache/xattrs';
import { Files } from './files/files';
import { Locks } from './files/locks';
import { Reader } from './files/reader';
import { Writer } from './files/writer';
import { HiddenOwners } from './hidden-owners';
import { IdMap } from './id-map';
import { Prefetcher } from './prefetch/prefetcher';
import { Remote } from './remote';
import { Session, type SessionListener } from './session/session';
import { Window } from './session/window';
import type { ClientOptions, MountStatus } from './types';

export class FileSystem implements SessionListener {
  readonly session: Session;
  readonly tree: Tree;
  readonly remote: Remote;
  readonly directories: Directories;
  readonly names: Names;
  readonly reader: Reader;
  readonly writer: Writer;
  readonly files: Files;
  readonly attributes: Attributes;
  readonly xattrs: Xattrs;
  readonly hiddenOwners: HiddenOwners;
  readonly locks: Locks;
  /** When root mounts for another account: the one user, beside root, who is let in. */
  readonly soleUser: number | undefined;
  readonly strict: boolean;
  ids: IdMap;
  private readonly prefetcher: Prefetcher;
  private serverReadWrite: boolean | undefined;
  private ownReadWrite: boolean;
  private lastUsage: Reply<'statfs'> | undefined;

  constructor(
    readonly options: ClientOptions,
    readonly account: Owner,
    kernel: KernelCache,
    private readonly log: Log,
  ) {
    this.strict = options.consistency === 'strict';
    this.ownReadWrite = options.readWrite;
    const forOtherUser = !options.allowOther && process.getuid?.() === 0 && account.uid !== 0;
    this.soleUser = forOtherUser ? account.uid : undefined;
    this.ids = new IdMap(options, account, account);
    this.session = new Session(options, options.timeout * 1000, this, log);
    const { link } = this.session;
    const tree = (this.tree = new Tree(kernel, options.cacheSize));
    const remote = (this.remote = new Remote(this.session, tree, (node) => this.files.handleOf(node)));
    this.directories = new Directories(tree, remote, this.strict, (dir, listed) =>
      this.prefetcher.onVisit(dir, listed),
    );
    this.names = new Names(tree, remote, (node) => this.files.secure(node));
    this.reader = new Reader(tree, remote, {
      window: new Window(link),
      counts: { hits: 0, misses: 0 },
      heldBytes: 0,
    });
    this.writer = new Writer(tree, remote, new Window(link), log);
    this.files = new Files(tree, remote, this.names, this.reader, this.writer, this.strict, (node, cached) =>
      this.prefetcher.onOpenToRead(node, cached),
    );
    this.attributes = new Attributes(tree, remote, this.files, this.writer, this.directories.counts);
    const ids = (): IdMap => this.ids;
    this.xattrs = new Xattrs(tree, remote, this.attributes, ids);
    this.hiddenOwners = new HiddenOwners(ids, this.attributes, this.files, this.writer, options.allowOther);
    this.locks = new Locks(tree, this.files, this.writer);
    this.prefetcher = new Prefetcher(this.directories, this.reader, link, options.cacheSize);
  }

  onNewSession(welcome: Welcome, mayHaveLostData: boolean): void {
    if (this.serverReadWrite !== undefined)
      this.log.info('the server no longer has the session; opening files again');
    this.ids = new IdMap(this.options, this.account, welcome);
    this.onMode(welcome.readWrite);
    doubtEverything(this.tree);
    this.locks.loseAll();
    this.files.reopenAll(mayHaveLostData);
  }

  onChanges(changes: Change[]): void {
    for (const change of changes) applyChange(this.tree, change);
  }

  onReset(): void {
    doubtEverything(this.tree);
  }

  onLocksLost(handles: number[]): void {
    this.log.warn(
      'others may have held locks of this mount while it was away, so those descriptors now fail',
    );
    this.locks.loseThrough(handles);
  }

  onMode(readWrite: boolean): void {
    if (this.serverReadWrite === !readWrite)
      this.log.info(`the server is now ${readWrite ? 'read-write' : 'read-only'}`);
    this.serverReadWrite = readWrite;
    this.setOwnReadWrite(this.ownReadWrite);
  }

  setOwnReadWrite(readWrite: boolean): void {
    this.ownReadWrite = readWrite;
    const inForce = readWrite && this.serverReadWrite === true;
    if (inForce === this.remote.readWrite) return;
    this.remote.readWrite = inForce;
    // Write bits appear or vanish.
    for (const node of this.tree.allNodes()) this.tree.inodes.dropKernelAttributes(node);
  }

  /** Without a server the last answer stands in, so that `df` and `umount` do not hang. */
  async usage(node: Node): Promise<Reply<'statfs'>> {
    if (this.lastUsage && !this.session.link.connected) return this.lastUsage;
    const place = node.path === undefined ? this.tree.root : node;
    return this.remote.call(
      'statfs',
      (targetOf) => ({ target: targetOf(place) }),
      (usage) => (this.lastUsage = usage),
    );
  }

  status(): MountStatus {
    const { server, port, mountPoint, key } = this.options;
    const { link, requests } = this.session;
    const { bytes, limit } = this.tree.budget;
    return {
      ...{ server, port, mountPoint, readWrite: this.remote.readWrite, encrypted: key !== undefined },
      link: link.connected ? 'connected' : 'reconnecting',
      linkProblem: link.problem,
      missingFeatures: missingFeatures(this.session.features),
      ...{ roundTripMs: link.roundTripMs, reconnects: link.reconnects, requests, ...link.traffic },
      openFiles: this.files.all.length,
      cache: {
        bytes,
        limit,
        metadata: { ...this.directories.counts },
        data: { ...this.reader.downloads.counts },
      },
    };
  }
}
