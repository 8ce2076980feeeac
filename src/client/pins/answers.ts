// Answers the server's queries from the pin store.
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { ListEntry, OperationName, Reply, Request } from '../../protocol/operations';
import {
  ACCESS_ACL,
  type Attr,
  AttrFlag,
  DEFAULT_ACL,
  OpenFlag,
  copyOfAttr,
  isAclName,
  typeOf,
} from '../../protocol/structs';
import { BLOCK_BYTES, blockAt } from '../cache/cache';
import { NotAtHand } from '../errors';
import { type PinStore, State, type StoredFile, isStoredDirectory } from '../pin-store/pin-store';
import { checkAccess } from './access';

/** What is stored of the files beside a pin, and of the directories above it. */
export const ABOUT_NAMES = new Set<OperationName>(['lookup', 'getattr', 'list', 'statfs']);

/** Beside a pin, the server answers again as soon as it is back. */
const ttlOf = ({ pin }: StoredFile): number => (pin === 0 ? LIMITS.unwatchedAgeMs : LIMITS.watchedAgeMs);

export function describe(file: StoredFile): Attr {
  const attr = copyOfAttr(file.mine.attr);
  attr.ttl = ttlOf(file);
  return attr;
}

function checkAtHand({ state }: StoredFile): void {
  if (state & State.lacking) throw state & State.unreadable ? new FsError('EACCES') : new NotAtHand();
}

type Handlers = { [N in OperationName]?: (file: StoredFile, request: Request<N>) => Reply<N> };

export class Answers {
  /** By a listing's cursor: the last name that it has given. */
  private readonly cursors = new Map<number, string>();
  private readonly handlers: Handlers = {
    lookup: (dir, { name }) => this.lookup(dir, name),
    getattr: (file) => ({ attr: describe(file) }),
    list: (dir, request) => this.list(dir, request),
    open: (file, request) => this.open(file, request),
    read: (file, { offset, length }) => ({ data: this.store.contents.read(file, offset, length) }),
    reread: (file, { offset, length }) => ({
      same: false,
      data: this.store.contents.read(file, offset, length),
    }),
    seek: (file, { offset, find }) => ({ offset: this.seek(file, offset, find) }),
    getXattr: (file, { name }) => ({ value: this.xattr(file, name) }),
    listXattrs: ({ mine: { attr, xattrs } }) => ({
      names: [
        ...xattrs.map(({ name }) => name),
        ...(attr.accessAcl ? [ACCESS_ACL] : []),
        ...(attr.defaultAcl ? [DEFAULT_ACL] : []),
      ],
    }),
    statfs: () => this.usage(),
    pauseWriting: () => ({}),
    // Only this mount's programs can be in the way of a lock, and operations/locks.ts knows theirs.
    lock: (file) => ({ attr: describe(file) }),
    flock: (file) => ({ attr: describe(file) }),
    testLock: (_, { start, end }) => ({ type: 'unlock', start, end, owner: undefined }),
  };

  constructor(
    private readonly store: PinStore,
    private readonly usage: () => Reply<'statfs'>,
  ) {}

  knows(name: OperationName): boolean {
    return name in this.handlers;
  }

  answer<N extends OperationName>(name: N, file: StoredFile, request: Request<N>): Reply<N> {
    const handler: Handlers[N] = this.handlers[name];
    if (!handler) throw new FsError('ENOTSUP');
    return handler(file, request);
  }

  onClosed(cursor: number): void {
    this.cursors.delete(cursor);
  }

  private lookup(dir: StoredFile, name: string): Reply<'lookup'> {
    const { names, files } = this.store;
    if (!isStoredDirectory(dir)) throw new FsError('ENOTDIR');
    checkAccess(dir.mine.attr, AttrFlag.execute);
    const file = files.find(names.at(dir.id, name).mine);
    if (!file) checkAtHand(dir);
    return { ttl: ttlOf(dir), attr: file && describe(file) };
  }

  private list(dir: StoredFile, { cursor, resume, limit }: Request<'list'>): Reply<'list'> {
    const { names, files } = this.store;
    const after = resume ? this.cursors.get(cursor) : '';
    if (after === undefined) throw new FsError('EBADF');
    checkAccess(dir.mine.attr, AttrFlag.read);
    checkAtHand(dir);
    this.cursors.delete(cursor);
    const entries: ListEntry[] = [];
    for (const { name, mine } of names.in(dir.id, after)) {
      if (mine === 0) continue;
      const attr = describe(files.get(mine));
      if (entries.push({ name, ino: attr.ino, type: typeOf(attr.mode), attr }) < limit) continue;
      this.cursors.set(cursor, name);
      break;
    }
    return { ttl: ttlOf(dir), dirAttr: describe(dir), done: !this.cursors.has(cursor), entries };
  }

  private open(file: StoredFile, { flags, readLength }: Request<'open'>): Reply<'open'> {
    if (!(flags & OpenFlag.reopen)) checkAccess(file.mine.attr, AttrFlag.read);
    checkAtHand(file);
    return { attr: describe(file), data: this.store.contents.read(file, 0, readLength) };
  }

  /** A hole is a whole block of zeros. */
  private seek(file: StoredFile, offset: number, find: 'data' | 'hole'): number {
    const { blocks, contents, transactions } = this.store;
    const { size } = file.mine.attr;
    if (offset >= size) throw new FsError('ENXIO');
    transactions.now(() => contents.fold(file));
    let at = blockAt(offset);
    for (const row of blocks.rows(file.id, at)) {
      if (find === 'data') return Math.max(offset, row.at * BLOCK_BYTES);
      if (row.at !== at) break;
      at++;
    }
    if (find === 'data') throw new FsError('ENXIO');
    return Math.min(Math.max(offset, at * BLOCK_BYTES), size);
  }

  private xattr(file: StoredFile, name: string): Buffer {
    const { attr, xattrs } = file.mine;
    const acl = name === ACCESS_ACL ? attr.accessAcl : attr.defaultAcl;
    if (isAclName(name) ? acl === undefined : file.state & State.lacking) throw new NotAtHand();
    const value = isAclName(name) ? acl || undefined : xattrs.find((each) => each.name === name)?.value;
    if (value === undefined) throw new FsError('ENODATA');
    return Buffer.from(value, 'latin1');
  }
}
