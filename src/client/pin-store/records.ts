// What the pin store keeps of a file and of a name, and their stored form. docs/reference.md gives the tables.
import {
  type Codec,
  Reader,
  type Value,
  Writer,
  bool,
  bytes,
  count,
  list,
  oneOf,
  optional,
  struct,
  u32,
} from '../../protocol/codec';
import { Feature } from '../../protocol/features';
import { OPERATIONS } from '../../protocol/operations';
import { attr, isDirectory, isRegular, owner, typeOf } from '../../protocol/structs';

/** The bits of a file's `state`. */
export const State = {
  /** This client has changed its data. */
  edited: 1,
  /** This client has changed its mode, owner, mtime or extended attributes. */
  retouched: 2,
  /** The data of the server's version has yet to be fetched. */
  wanted: 4,
  /** `theirs` is whole, and has yet to be merged. */
  arrived: 8,
  /** The store lacks the file's data, or the directory's names. */
  lacking: 16,
  /** Its data is what this client wrote to the server, and another writer may have come between. */
  unconfirmed: 32,
  /** It may have no name left. */
  unnamed: 64,
  /** A directory above a pin. Its names are kept, and nothing of their files but the attributes. */
  leadsToPin: 128,
  /** The server's account may not read it. */
  unreadable: 256,
  /** Some of its writes are still patches, so `mine.sum` is out of date. */
  patched: 512,
} as const;

export const CHANGED_HERE = State.edited | State.retouched;

/** The `sum` of a file that has only zeros, or nothing. */
export const NO_BLOCKS = '\0'.repeat(32);

const version = struct({
  attr,
  /** Stands for the data, together with the size. Empty if that is unknown. */
  sum: bytes,
  xattrs: list(struct({ name: bytes, value: bytes })),
});

/** A file at one time. It is replaced, and never changed. */
export type Version = Readonly<Value<typeof version>>;

export interface StoredFile {
  readonly id: number;
  /** The pin that it is in, or 0. */
  pin: number;
  state: number;
  /** What programs see without the server. */
  mine: Version;
  /** What both sides last agreed on. Undefined if the server does not have the file. */
  base: Version | undefined;
  /** What the server has now, if that is newer than `base`. */
  theirs: Version | undefined;
}

/** The id of the file that a name leads to in each of the three trees, or 0 where it is absent. */
export interface StoredName {
  readonly dir: number;
  readonly name: string;
  readonly mine: number;
  readonly base: number;
  readonly theirs: number;
}

export type Side = 'mine' | 'base' | 'theirs';

export const isStoredDirectory = (file: StoredFile | undefined): boolean =>
  file !== undefined && isDirectory(file.mine.attr.mode);

/** The server's latest version that the store knows of. */
export const latestOf = ({ theirs, base, mine }: StoredFile): Version => theirs ?? base ?? mine;

/** Equal for two versions that hold the same, and empty for no file. Undefined if the data is unknown. */
export function printOf(of: Version | undefined): string | undefined {
  if (!of) return '';
  const { mode, size, link, rdev } = of.attr;
  if (!isRegular(mode)) return `${typeOf(mode)} ${rdev} ${link}`;
  return of.sum === '' ? undefined : `${size}:${Buffer.from(of.sum, 'latin1').toString('base64')}`;
}

export const storedVersions = struct({
  mine: version,
  /** The usual case, in which `base` is left out. */
  isAgreed: bool,
  base: optional(version),
  theirs: optional(version),
});

/** What a mount must know of its server to work without it. */
export const serverFacts = struct({
  /** As in a journal's header. */
  root: bytes,
  account: owner,
  readWrite: bool,
  features: u32,
  /** How far the server's clock is ahead, plus 2^50. */
  aheadMs: count,
  usage: OPERATIONS.statfs.reply,
});
export type ServerFacts = Value<typeof serverFacts>;

/** What the outcome of a delivered change means for the store. `dir` and `name` are where `file` is afterwards. */
export const receipt = struct({
  kind: oneOf('none', 'put', 'move', 'link', 'remove', 'attributes'),
  file: count,
  dir: count,
  name: bytes,
  /** For a move: where the file was. */
  from: optional(struct({ dir: count, name: bytes })),
  /** The version that was sent. */
  sent: optional(version),
});
export type Receipt = Value<typeof receipt>;

/** Changes that are on their way to the server. Its ledger of that id has their outcomes. */
export const round = struct({ ledger: bytes, bootId: bytes, receipts: list(receipt) });
export type Round = Value<typeof round>;

/** Fixed, so that a later feature of the protocol does not change what is stored. */
const STORED_FEATURES = Feature.birthTimes | Feature.acls;

const writer = Object.assign(new Writer(), { features: STORED_FEATURES });

/** The result is valid only until the next call. */
export function encode<T>(codec: Codec<T>, value: T): Buffer {
  writer.offset = 0;
  codec.write(writer, value);
  return writer.buffer.subarray(0, writer.offset);
}

export const decode = <T>(codec: Codec<T>, stored: Buffer): T =>
  codec.read(new Reader(stored, STORED_FEATURES));
