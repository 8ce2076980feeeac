// Writes a version of a file on the server under a temporary name. Only the blocks that were changed here are
// written, which the queue may send as sketches. The server copies the others from the version that it has.
import {
  type Change,
  type FileRef,
  type FileVersion,
  NO_CHANGES,
  NO_FILE,
  VACANT,
} from '../../protocol/changes';
import { type ErrorCode, errorOfStatus } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import {
  FileType,
  OpenFlag,
  SETGID,
  SETUID,
  type Target,
  childPath,
  isRegular,
  typeOf,
} from '../../protocol/structs';
import { BLOCK_BYTES } from '../cache/cache';
import type { Consigned } from '../changes/changes';
import {
  type BlockRow,
  type PinStore,
  State,
  type StoredFile,
  type StoredName,
  type Version,
  printOf,
} from '../pin-store/pin-store';
import { type Courier, ROUND_CHANGES, occupantOf, placeRefOf, refOf } from './courier';
import { type Plans, xattrChanges } from './plans';
import type { ServerTree } from './server-tree';
import type { Temporary, TemporaryNames } from './temporary-names';
import { isEdited } from './versions';

const NO_DATA = Buffer.alloc(0);

/** One version of one file on its way to a name. */
export interface Upload {
  readonly name: StoredName;
  readonly file: number;
  readonly sent: Version;
  /** The server has this very file under another name, so the temporary name is only a link to it. */
  readonly isLink: boolean;
  /** What `basisOf` gave at the start. */
  readonly basis: string;
  readonly temporary: Temporary;
  /** The temporary file, as its last answered change left it. */
  staged: FileVersion;
  /** `changed`: a program has changed the file before all of it was read. `lost`: the store lacks some of its data. */
  failure: ErrorCode | 'changed' | 'lost' | undefined;
  /** Its last change in the present round, from 1. */
  last: number;
}

/** The server's data that a version for this name rests on, and replaces. A merge may change it. */
export const basisOf = ({ files }: PinStore, { mine, base }: StoredName): string =>
  [mine, base].map((id) => printOf(files.find(id)?.base) ?? 'unknown').join();

export interface StagingParts {
  store: PinStore;
  tree: ServerTree;
  plans: Plans;
  courier: Courier;
  temporaries: TemporaryNames;
  /** How much one round may carry. Changes outside the pins wait behind it. */
  roundBytes: () => number;
  onProgress: (bytes: number) => void;
}

export class Staging {
  private changes: Consigned[] = [];
  private owners: Upload[] = [];
  private bytes = 0;

  constructor(private readonly parts: StagingParts) {}

  /** Takes the file's version of this moment. `send` must follow. */
  begin(name: StoredName): Upload {
    const { store, tree, temporaries } = this.parts;
    const file = store.files.get(name.mine);
    store.transactions.lazily(() => {
      store.contents.fold(file);
      store.blocks.onSending(file.id);
    });
    const isLink = !isEdited(file) && file.base !== undefined && tree.targetOf(file) !== undefined;
    const temporary = temporaries.next(name.dir);
    return {
      name,
      file: file.id,
      sent: file.mine,
      isLink,
      basis: basisOf(store, name),
      temporary,
      staged: NO_FILE,
      failure: undefined,
      last: 0,
    };
  }

  /** Queues the upload's changes, and sends a round whenever one is full. `flush` sends the rest. */
  async send(upload: Upload): Promise<void> {
    const { store, plans, roundBytes } = this.parts;
    const dir = plans.directory(upload.temporary.dir);
    const isCurrent = (): boolean => {
      const now = store.files.find(upload.file);
      return now?.mine.sum === upload.sent.sum && !(now.state & State.patched);
    };
    if (!dir || !isCurrent()) {
      upload.failure = 'changed';
      return;
    }
    for (const each of this.changesOf(upload, store.files.get(upload.file), dir)) {
      upload.last = this.changes.push(each);
      this.owners.push(upload);
      this.bytes += each.bytes;
      if (this.changes.length < ROUND_CHANGES && this.bytes < roundBytes()) continue;
      await this.flush();
      // A file that has only grown still has the blocks of the version that is being sent.
      const hasShrunk = (store.files.find(upload.file)?.mine.attr.size ?? -1) < upload.sent.attr.size;
      if (hasShrunk && isRegular(upload.sent.attr.mode) && 'offset' in each.change)
        upload.failure ??= 'changed';
      if (upload.failure) return;
    }
  }

  async flush(): Promise<void> {
    const { changes, owners, bytes } = this;
    [this.changes, this.owners, this.bytes] = [[], [], 0];
    if (changes.length === 0) return;
    for (const [at, { status, error, left }] of (await this.parts.courier.stage(changes)).entries()) {
      const upload = owners[at] as Upload;
      if (status !== 'done') upload.failure ??= status === 'refused' ? errorOfStatus(error).code : 'changed';
      upload.staged = left;
      upload.last = 0;
    }
    this.parts.onProgress(bytes);
  }

  private *changesOf(upload: Upload, file: StoredFile, dir: Target): Generator<Consigned, void, void> {
    const { tree, plans } = this.parts;
    const { sent, temporary } = upload;
    const { mode, size, mtime: time, link, rdev, gid } = sent.attr;
    const small = (change: Change): Consigned => ({ change, bytes: 0 });
    const at = placeRefOf(dir, temporary.name, { ...VACANT });
    const onServer = file.base && tree.targetOf(file);
    if (upload.isLink && onServer)
      return yield small({ kind: 'link', file: refOf(onServer, occupantOf(file)), at });
    if (file.state & State.lacking) {
      upload.failure = 'lost';
      return;
    }
    const made = { at, owner: plans.ownerOf(sent), time, mode: mode & 0o777, unmaskedMode: undefined };
    if (typeOf(mode) === FileType.symlink) return yield small({ kind: 'symlink', ...made, link });
    if (!isRegular(mode)) return yield small({ kind: 'mknod', ...made, mode, rdev });
    const path = childPath(dir.path, temporary.name);
    const ref = (): FileRef =>
      refOf({ handle: 0, path, ...upload.staged }, { ...upload.staged, after: upload.last });
    const xattrs = xattrChanges(() => refOf(dir), sent);
    // The rename over the old version checks that nobody has changed it, and so vouches for what is copied from it.
    const source = upload.name.base === file.id && isEdited(file) && onServer ? refOf(onServer) : undefined;
    const replaced = this.parts.store.files.find(upload.name.base);
    const replaces = onServer ?? (replaced && tree.targetOf(replaced));
    // Programs may write between two rounds. An append replaces the last block, so that is read now.
    const runs = [...this.runsOf(file, source !== undefined)];
    const last = runs.at(-1)?.row;
    const tail = last && size > BLOCK_BYTES ? this.parts.store.blocks.load(last) : undefined;
    const needsMore =
      xattrs.length > 0 || (mode & (SETUID | SETGID | 0o1000)) !== 0 || !plans.getsGroup(temporary.dir, gid);
    yield small({
      kind: 'create',
      ...made,
      mode: needsMore ? 0o600 : made.mode,
      flags: OpenFlag.write,
      handle: 0,
    });
    let end = 0;
    for (const { row, length } of runs) {
      const offset = row.at * BLOCK_BYTES;
      end = offset + length;
      if (source && !row.isMine)
        yield small({ kind: 'copy', file: ref(), time, offset, length, source, sourceOffset: offset });
      else
        yield {
          change: { kind: 'write', file: ref(), time, offset, isAppend: false, data: NO_DATA },
          bytes: length,
          replaces,
          read: () => (row === last && tail) || this.read(upload, row),
        };
    }
    for (const change of xattrs) yield small({ ...change, file: ref() } as Change);
    const rest = {
      mode: needsMore ? mode & 0o7777 : undefined,
      gid: plans.getsGroup(temporary.dir, gid) ? undefined : gid,
    };
    if (needsMore || end < size)
      yield small({
        kind: 'setattr',
        ...NO_CHANGES,
        ...rest,
        file: ref(),
        size,
        mtime: { set: 'given', time },
      });
  }

  /** The file's blocks. If it `joinsCopies`, neighbours that the server has count as one. */
  private *runsOf({ id }: StoredFile, joinsCopies: boolean): Generator<{ row: BlockRow; length: number }> {
    let run: { row: BlockRow; length: number } | undefined;
    for (const row of this.parts.store.blocks.rows(id)) {
      const distance = (row.at - (run?.row.at ?? 0)) * BLOCK_BYTES;
      const isNext = run && distance - run.length < BLOCK_BYTES && distance < LIMITS.copyBytes / 4;
      if (run && isNext && joinsCopies && !run.row.isMine && !row.isMine) {
        run.length = distance + row.length;
        continue;
      }
      if (run) yield run;
      run = { row, length: row.length };
    }
    if (run) yield run;
  }

  /** A block is read as its batch leaves. If it has gone by then, the file is not published. */
  private read(upload: Upload, row: BlockRow): Buffer {
    const { blocks } = this.parts.store;
    const data = blocks.load(row);
    if (!data)
      upload.failure ??= blocks.row(upload.file, row.at)?.digest.equals(row.digest) ? 'lost' : 'changed';
    return data ?? NO_DATA;
  }
}
