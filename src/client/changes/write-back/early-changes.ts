// The changes that return before the server has them. Each method gives undefined if its change has to wait
// for the server after all. Otherwise the change is in the journal and the cache by the time it returns, and
// its promise only holds the program back while the backlog is long.
import type { Time } from '../../../protocol/codec';
import { LIMITS } from '../../../protocol/limits';
import type { NewTime } from '../../../protocol/operations';
import type { Expected, Step, StepPlace } from '../../../protocol/steps';
import { FileType, OpenFlag, type Owner } from '../../../protocol/structs';
import type { Cache, Made, Node, Place } from '../../cache/cache';
import type { NewAttributes } from '../../file-system';
import type { OpenFile } from '../../remote/open-file';
import type { Remote } from '../../remote/remote';
import type { Creation } from '../name-changes';
import { MAX_LINK_BYTES, type Outlook } from './outlook';
import type { WriteBack } from './write-back';

const BLANK = {
  file: undefined,
  to: undefined,
  replaced: undefined,
  mode: undefined,
  uid: undefined,
  gid: undefined,
  size: undefined,
  atime: undefined,
  mtime: undefined,
  offset: 0,
  data: Buffer.alloc(0),
};
const PIECE_BYTES = LIMITS.readBytes / 2;
const KEEP: NewTime = { set: 'keep', time: { seconds: 0n, nanoseconds: 0 } };
const EMPTYING: NewAttributes = {
  mode: undefined,
  uid: undefined,
  gid: undefined,
  size: 0,
  atime: KEEP,
  mtime: KEEP,
};

function expecting({ attr: { ino, generation, size, mtime } }: Node, after: number): Expected {
  return { after, ino, generation, size, mtime };
}

const fileOf = (node: Node): Expected => expecting(node, node.ownStep);

/** The outlook has made sure that it has a name. */
const placeOf = ({ entries }: Node): Place => entries.at(-1) as Place;

const timeOf = ({ set, time }: NewTime, now: Time): Time | undefined =>
  ({ keep: undefined, now, given: time })[set];

export class EarlyChanges {
  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly outlook: Outlook,
    private readonly writeBack: WriteBack,
  ) {}

  /** `isExclusive` is what the program asked for. */
  create(
    place: Place,
    flags: number,
    creation: Creation,
    isExclusive: boolean,
  ): Promise<Made & { file: OpenFile }> | undefined {
    const made =
      flags & OpenFlag.unnamed
        ? undefined
        : this.make('create', place, FileType.regular | creation.mode, creation.owner, isExclusive);
    if (!made) return undefined;
    const file = this.remote.files.add(made.node, flags, 0);
    file.isNew = file.writable;
    return this.writeBack.paced({ ...made, file });
  }

  mkdir(place: Place, { mode, owner }: Creation): Promise<Made> | undefined {
    const made = this.make('mkdir', place, FileType.directory | mode, owner, true);
    return made && this.writeBack.paced(made);
  }

  symlink(place: Place, link: string, owner: Owner | undefined): Promise<Made> | undefined {
    const made =
      link.length <= MAX_LINK_BYTES
        ? this.make('symlink', place, FileType.symlink | 0o777, owner, true, link)
        : undefined;
    return made && this.writeBack.paced(made);
  }

  link(place: Place, node: Node): Promise<Made> | undefined {
    if (!this.writeBack.isOpen || !this.outlook.mayLink(place, node)) return undefined;
    const step = { ...this.stepOn('link', node), to: this.stepPlaceOf(place) };
    const accepted = this.writeBack.accept(step, node, (change) =>
      this.cache.predictions.link(change, place, node),
    );
    return accepted && this.writeBack.paced({ node, entry: accepted.entries[0] });
  }

  remove(kind: 'unlink' | 'rmdir', place: Place): Promise<void> | undefined {
    const node = this.writeBack.isOpen && this.outlook.mayRemove(place);
    if (!node || (node.directory !== undefined) !== (kind === 'rmdir')) return undefined;
    const accepted = this.writeBack.accept(this.stepOn(kind, node, place), node, (change) =>
      this.cache.predictions.remove(change, place, node),
    );
    return accepted && this.writeBack.paced(undefined);
  }

  rename(from: Place, to: Place, flags: number): Promise<void> | undefined {
    const found = this.writeBack.isOpen && this.outlook.mayRename(from, to, flags);
    if (!found) return undefined;
    const { moved, replaced } = found;
    const step = {
      ...this.stepOn('rename', moved, from),
      to: this.stepPlaceOf(to),
      replaced: replaced && fileOf(replaced),
    };
    const accepted = this.writeBack.accept(step, moved, (change) =>
      this.cache.predictions.rename(change, from, to, moved, replaced),
    );
    return accepted && this.writeBack.paced(undefined);
  }

  open(node: Node, flags: number): Promise<OpenFile> | undefined {
    if (!this.writeBack.isOpen || !this.outlook.mayOpenToWrite(node, flags)) return undefined;
    if (flags & OpenFlag.truncate && !this.acceptAttributes(node, EMPTYING)) return undefined;
    return this.writeBack.paced(this.remote.files.add(node, flags, 0));
  }

  /** A write that is only partly accepted is simply made again by its caller. An append is a single step. */
  write({ node }: OpenFile, offset: number, data: Buffer, isAppend: boolean): Promise<void> | undefined {
    const { writeBack } = this;
    if (!writeBack.isOpen || !this.outlook.mayWrite(node, offset, data.length)) return undefined;
    const pieceBytes = isAppend ? data.length : PIECE_BYTES;
    for (let at = 0; at < data.length; at += pieceBytes) {
      const piece = data.subarray(at, at + pieceBytes);
      const start = isAppend ? node.attr.size : offset + at;
      const mtime = writeBack.server.nextStamp();
      const step = { ...this.stepOn(isAppend ? 'append' : 'write', node), offset: start, data: piece, mtime };
      if (
        !writeBack.accept(
          step,
          node,
          (change) => this.cache.predictions.write(change, node, start, piece),
          mtime,
        )
      )
        return undefined;
    }
    return writeBack.paced(undefined);
  }

  set(node: Node, wanted: NewAttributes, hasDescriptor: boolean): Promise<void> | undefined {
    const isAccepted =
      this.writeBack.isOpen &&
      this.outlook.maySet(node, wanted, hasDescriptor) &&
      this.acceptAttributes(node, wanted);
    return isAccepted ? this.writeBack.paced(undefined) : undefined;
  }

  private stepPlaceOf({ parent, name }: Place): StepPlace {
    return { path: this.remote.pathOf(parent) ?? '', dir: expecting(parent, parent.makingStep), name };
  }

  private stepOn(kind: Step['kind'], node: Node, place = placeOf(node)): Step {
    return { ...BLANK, kind, at: this.stepPlaceOf(place), file: fileOf(node) };
  }

  private acceptAttributes(node: Node, { mode, uid, gid, size, ...times }: NewAttributes): boolean {
    const now = this.writeBack.server.nextStamp();
    const atime = timeOf(times.atime, now);
    const mtime = timeOf(times.mtime, now) ?? (size === undefined ? undefined : now);
    const step = { ...this.stepOn('setattr', node), mode, uid, gid, size, atime, mtime };
    const isRoot = this.outlook.account.uid === 0;
    return (
      this.writeBack.accept(
        step,
        node,
        (change) => this.cache.predictions.set(change, node, step, isRoot),
        now,
      ) !== undefined
    );
  }

  private make(
    kind: Step['kind'],
    place: Place,
    mode: number,
    owner: Owner | undefined,
    isExclusive: boolean,
    link = '',
  ): Made | undefined {
    const { writeBack, outlook } = this;
    if (!writeBack.isOpen || !outlook.mayMake(place, mode, isExclusive)) return undefined;
    const now = writeBack.server.nextStamp();
    const step = {
      ...BLANK,
      ...owner,
      kind,
      at: this.stepPlaceOf(place),
      mode: mode & 0o7777,
      atime: now,
      mtime: now,
      data: Buffer.from(link, 'latin1'),
    };
    const newFile = { mode, link, owner: owner ?? outlook.account, isForRoot: outlook.account.uid === 0 };
    const accepted = writeBack.accept(
      step,
      undefined,
      (change) => this.cache.predictions.make(change, place, newFile),
      now,
    );
    return accepted && { node: accepted.subject, entry: accepted.entries[0] };
  }
}
