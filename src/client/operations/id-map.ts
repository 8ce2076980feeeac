// Translates user and group ids between the server and this machine.
import { FsError } from '../../protocol/errors';
import type { Owner } from '../../protocol/structs';
import type { ClientOptions, IdPair } from '../types';

export const ROOT = 0;
/** In an ACL, this plus a server's id stands for that id, where its own number would mean somebody else. */
const ALIASES = { first: 3_000_000_000, count: 1_000_000_000 };

const isAlias = (id: number): boolean => id >= ALIASES.first && id < ALIASES.first + ALIASES.count;

class IdTable {
  /** The first pair that matches wins. Without pairs, ids pass unchanged. */
  constructor(
    private readonly pairs: IdPair[] | undefined,
    /** If so, an id in an ACL gives rights to the local user of that number. */
    private readonly kernelChecksAcls: boolean,
  ) {}

  toClient(id: number): number {
    if (!this.pairs) return id;
    return this.pairs.find(({ server }) => server === id)?.client ?? ROOT;
  }

  /** An id without a pair keeps its number, unless that number means somebody else on the server. */
  toServer(id: number): number {
    const pair = this.pairs?.find(({ client }) => client === id);
    if (pair) return pair.server;
    if (this.pairs?.some(({ server }) => server === id)) throw new FsError('EPERM');
    return id;
  }

  /** This machine's root may act as anyone here, so without a pair it acts as the server's root. */
  forCreator(id: number): number {
    return id === ROOT && !this.isPaired(id) ? ROOT : this.toServer(id);
  }

  /** For chown. Many ids show as root, and giving a file the owner that it shows must not change it. */
  replacing(current: number, id: number): number {
    return this.toClient(current) === id && !this.isPaired(id) ? current : this.toServer(id);
  }

  /** Whether a server's id shows as root only for lack of a pair. */
  isHidden(id: number): boolean {
    return this.pairs?.every(({ server }) => server !== id) ?? false;
  }

  /** Programs copy ACLs, so each id must come back as itself. Showing it as root would lose it. */
  toClientInAcl(id: number): number {
    if (!this.pairs) return id;
    const shown = this.isHidden(id) ? id : this.toClient(id);
    const comesBack = this.isHidden(id) ? !this.isPaired(id) && !isAlias(id) : this.toServer(shown) === id;
    const hasAlias = id < ALIASES.count;
    if (comesBack && !(this.isHidden(id) && this.kernelChecksAcls && hasAlias)) return shown;
    if (!hasAlias) throw new FsError('EOVERFLOW');
    return ALIASES.first + id;
  }

  toServerInAcl(id: number): number {
    return !this.isPaired(id) && isAlias(id) ? id - ALIASES.first : this.toServer(id);
  }

  private isPaired(id: number): boolean {
    return this.pairs?.some(({ client }) => client === id) ?? true;
  }
}

type IdOptions = Pick<ClientOptions, 'idMap' | 'uidMap' | 'gidMap' | 'allowOther'>;

export class IdMap {
  /** Ids pass unchanged until the server has said who it is. */
  users = new IdTable(undefined, false);
  groups = new IdTable(undefined, false);
  serverIsRoot = false;

  constructor(
    private readonly options: IdOptions,
    private readonly client: Owner,
  ) {}

  /** Each session may have another account. */
  setServer(server: Owner): void {
    const { idMap, uidMap, gidMap, allowOther } = this.options;
    const tableOf = (given: IdPair[], own: IdPair): IdTable =>
      new IdTable(idMap === 'user' ? [...given, own] : undefined, allowOther);
    this.users = tableOf(uidMap, { server: server.uid, client: this.client.uid });
    this.groups = tableOf(gidMap, { server: server.gid, client: this.client.gid });
    this.serverIsRoot = server.uid === ROOT;
  }

  /** Who should own what this caller makes. Only a root server has a choice. */
  ownerFor({ uid, gid }: Owner): Owner | undefined {
    if (!this.serverIsRoot) return undefined;
    return { uid: this.users.forCreator(uid), gid: this.groups.forCreator(gid) };
  }
}
