// Ids without a pair all show as root. An editor that saves by writing a new file copies the owner and
// group that it sees, which would change who may read the file. So a new file that takes another's
// place, or copies it, gets the ids that were hidden.
import { sameTime } from '../protocol/codec';
import { FsError } from '../protocol/errors';
import type { Attr } from '../protocol/structs';
import { type Attributes, NO_CHANGES } from './cache/attributes';
import { type Place, nodeAt } from './cache/names';
import type { Node } from './cache/node';
import type { Files } from './files/files';
import type { OpenFile } from './files/open-file';
import type { Writer } from './files/writer';
import { type IdMap, ROOT } from './id-map';

/** How long after a file was moved aside a new one of its name counts as its successor. */
const SUCCESSION_MS = 5000;
const PERMISSION_BITS = 0o777;
const TABLES = { uid: 'users', gid: 'groups' } as const;

type IdKind = keyof typeof TABLES;

interface NewFile {
  /** The file whose name it has taken. */
  predecessor: Attr | undefined;
  /** The ids that its maker has set, or tried to, as they show here. */
  asked: Partial<Record<IdKind, number>>;
}

export class HiddenOwners {
  private readonly newFiles = new WeakMap<Node, NewFile>();
  /** For each directory, the file with hidden ids that was last moved aside. */
  private readonly movedAside = new WeakMap<Node, { name: string; attr: Attr; at: number }>();

  constructor(
    private readonly ids: () => IdMap,
    private readonly attributes: Attributes,
    private readonly files: Files,
    private readonly writer: Writer,
    /** Then it refuses a chown to the group that shows, and the maker's wish is never heard. */
    private readonly kernelChecksModes: boolean,
  ) {}

  onCreated(place: Place, node: Node): void {
    this.newFiles.set(node, { predecessor: this.lastAt(place), asked: {} });
  }

  /** The server's id for a chown by thread `caller` to `id`, as that shows here. */
  idForChown(node: Node, kind: IdKind, id: number, caller: number): number {
    const table = this.ids()[TABLES[kind]];
    const made = this.newFiles.get(node);
    if (made) made.asked[kind] = id;
    const model = made && id === ROOT ? (made.predecessor ?? this.sourceOfCopy(node, caller)) : undefined;
    return model && this.canPassOn(model, kind) ? model[kind] : table.replacing(node.attr[kind], id);
  }

  /** Where the new file shows the same ids already, its maker sees no need for a chown. */
  async onClose({ node, opener }: OpenFile): Promise<void> {
    const made = this.newFiles.get(node);
    if (!made) return;
    const source = this.sourceOfCopy(node, opener);
    const model =
      made.predecessor ?? (source && sameTime(source.mtime, node.attr.mtime) ? source : undefined);
    if (model && this.hasHiddenId(model)) await this.inherit(node, made, model);
  }

  async beforeRename(from: Place, to: Place): Promise<void> {
    const node = nodeAt(from);
    if (!node) return;
    const made = this.newFiles.get(node);
    const predecessor = nodeAt(to)?.attr ?? this.lastAt(to);
    this.newFiles.delete(node);
    if (made && predecessor && this.hasHiddenId(predecessor)) await this.inherit(node, made, predecessor);
    else if (this.hasHiddenId(node.attr))
      this.movedAside.set(from.parent, { name: from.name, attr: node.attr, at: performance.now() });
  }

  private lastAt({ parent, name }: Place): Attr | undefined {
    const moved = this.movedAside.get(parent);
    return moved?.name === name && performance.now() - moved.at < SUCCESSION_MS ? moved.attr : undefined;
  }

  /** cp -p sets the owner once the data is there, while the original is still open. */
  private sourceOfCopy(node: Node, caller: number): Attr | undefined {
    const size = Math.max(node.attr.size, this.writer.pendingEnd(node) ?? 0);
    const isSource = (other: Node): boolean => other !== node && other.attr.size === size;
    return this.files.all.findLast((file) => file.opener === caller && isSource(file.node))?.node.attr;
  }

  private hasHiddenId(attr: Attr): boolean {
    return this.canPassOn(attr, 'uid') || this.canPassOn(attr, 'gid');
  }

  /** Only a root server can give a file to another user. */
  private canPassOn(attr: Attr, kind: IdKind): boolean {
    const ids = this.ids();
    return ids[TABLES[kind]].isHidden(attr[kind]) && (kind === 'gid' || ids.serverIsRoot);
  }

  private async inherit(node: Node, { asked }: NewFile, old: Attr): Promise<void> {
    await this.writer.drain(node);
    const { attr } = node;
    // An edit keeps the mode. Anything else is another file, which those ids may have no business with.
    if ((attr.mode ^ old.mode) & PERMISSION_BITS) return;
    const wantedGid = asked.gid ?? (this.kernelChecksModes ? ROOT : this.ids().groups.toClient(attr.gid));
    const inherited = (kind: IdKind, wanted: number | undefined): number | undefined =>
      wanted === ROOT && attr[kind] !== old[kind] && this.canPassOn(old, kind) ? old[kind] : undefined;
    const [uid, gid] = [inherited('uid', asked.uid), inherited('gid', wantedGid)];
    if (uid === undefined && gid === undefined) return;
    try {
      // With the mode, since a chown clears setuid and setgid.
      await this.attributes.change(node, { ...NO_CHANGES, uid, gid, mode: attr.mode & old.mode & 0o7777 });
      await this.attributes.makeKernelAskAgain(node);
    } catch (error) {
      // The server's account is not in that group, so an editor there would lose it too.
      if (!(error instanceof FsError) || error.code !== 'EPERM') throw error;
    }
  }
}
