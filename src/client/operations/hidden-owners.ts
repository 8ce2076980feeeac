// Ids without a pair all show as root. An editor that saves by writing a new file copies the owner and
// group that it sees, which would change who may read the file. So a new file that takes another's
// place, or copies it, gets the ids that were hidden.
import { LRUCache } from 'lru-cache';
import type { Soon } from '../../platform/soon';
import { sameTime } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import type { Attr, Owner } from '../../protocol/structs';
import { type Node, type Place, lastKnownAt, placeKey } from '../cache/cache';
import { NO_CHANGES } from '../changes/changes';
import type { OpenFile } from '../remote/open-file';
import type { Context } from './context';
import { ROOT } from './id-map';
import { makeKernelAskAgain } from './kernel-sync';

/** How long after a file has left its name a new one of that name counts as its successor. */
const SUCCESSION_MS = 5000;
const REMEMBERED_NAMES = 1024;

interface NewFile {
  /** The file whose name it has taken. */
  predecessor: Attr | undefined;
  /** The ids that its maker has set, or tried to, as they show here. */
  asked: Partial<Owner>;
}

export class HiddenOwners {
  private readonly newFiles = new WeakMap<Node, NewFile>();
  private readonly vacated = new LRUCache<string, { attr: Attr; at: number }>({ max: REMEMBERED_NAMES });

  constructor(private readonly context: Context) {}

  onCreated(place: Place, node: Node): void {
    this.newFiles.set(node, { predecessor: this.lastAt(place), asked: {} });
  }

  /** Records the ids that a chown asks for, whether or not it will succeed. */
  onChown(node: Node, { uid, gid }: Partial<Owner>): void {
    const made = this.newFiles.get(node);
    if (made) made.asked = { uid: uid ?? made.asked.uid, gid: gid ?? made.asked.gid };
  }

  onClose(file: OpenFile): Soon<void> {
    const made = this.newFiles.get(file.node);
    const model = made && (made.predecessor ?? this.sourceOfCopy(file));
    return model && this.inherit(file.node, made, model);
  }

  beforeRemoval(place: Place): void {
    const attr = lastKnownAt(place)?.attr;
    if (attr) this.vacated.set(placeKey(place), { attr, at: this.context.clock.now() });
  }

  async beforeRename(from: Place, to: Place): Promise<void> {
    const node = lastKnownAt(from);
    const made = node && this.newFiles.get(node);
    const predecessor = lastKnownAt(to)?.attr ?? this.lastAt(to);
    this.beforeRemoval(from);
    if (node) this.newFiles.delete(node);
    if (node && made && predecessor) await this.inherit(node, made, predecessor);
  }

  private lastAt(place: Place): Attr | undefined {
    const last = this.vacated.peek(placeKey(place));
    return last && this.context.clock.now() - last.at < SUCCESSION_MS ? last.attr : undefined;
  }

  /** cp -p closes its copy, which has the original's size and time by then, before the original. */
  private sourceOfCopy({ node, opener }: OpenFile): Attr | undefined {
    const isSource = ({ attr }: Node): boolean =>
      attr.size === node.attr.size && sameTime(attr.mtime, node.attr.mtime);
    const { files } = this.context.remote;
    if (files.count === 1) return undefined;
    return files.all.find((file) => file.opener === opener && file.node !== node && isSource(file.node))?.node
      .attr;
  }

  private async inherit(node: Node, { asked }: NewFile, old: Attr): Promise<void> {
    const { ids, changes, kernelChecksAccess } = this.context;
    const { users, groups, serverIsRoot } = ids;
    const hidesUid = serverIsRoot && users.isHidden(old.uid);
    const hidesGid =
      groups.isHidden(old.gid) || (groups.toClient(old.gid) === ROOT && groups.isHidden(node.attr.gid));
    if (!hidesUid && !hidesGid) return;
    await changes.data.drain(node);
    const { attr } = node;
    // An edit keeps the mode. With another mode it is an unrelated file, which must not get those ids.
    if (attr.mode !== old.mode) return;
    // Where the new file shows the same group already, its maker sees no need for a chown. A kernel that
    // checks access refuses a chown to the group that shows, so there the maker's wish is never heard.
    const wantedGid = asked.gid ?? (kernelChecksAccess ? ROOT : groups.toClient(attr.gid));
    const uid = hidesUid && asked.uid === ROOT && attr.uid !== old.uid ? old.uid : undefined;
    const gid = hidesGid && wantedGid === ROOT && attr.gid !== old.gid ? old.gid : undefined;
    if (uid === undefined && gid === undefined) return;
    try {
      // The mode is set too, since a chown clears setuid and setgid.
      await changes.attributes.set(node, { ...NO_CHANGES, uid, gid, mode: attr.mode & 0o7777 });
      await makeKernelAskAgain(this.context, node);
    } catch (error) {
      // The server's account is not in that group, so an editor there would lose it too.
      if (!(error instanceof FsError) || error.code !== 'EPERM') throw error;
    }
  }
}
