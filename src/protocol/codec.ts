// Little-endian field codecs, and structs built from them.
import { compileFunction } from 'node:vm';
import { ProtocolError } from './errors';

const TWO_32 = 2 ** 32;
const NANOSECONDS = 1_000_000_000;

const viewOf = ({ buffer, byteOffset, length }: Buffer): DataView => new DataView(buffer, byteOffset, length);

export class Writer {
  buffer = Buffer.allocUnsafeSlow(64 * 1024);
  view = viewOf(this.buffer);
  offset = 0;
  /** File data that follows the written fields. Unless more is written after it, it is never copied. */
  tail: Buffer | undefined;
  /** The session's features, which decide which fields are sent. */
  features = 0;
  private capacity = this.buffer.length;

  /** Makes room for `length` bytes and returns where they start. May replace `buffer`. */
  take(length: number): number {
    if (this.tail) this.takeInTail(this.tail);
    const start = this.offset;
    this.offset += length;
    if (this.offset > this.capacity) {
      const larger = Buffer.allocUnsafeSlow(this.offset * 2);
      this.buffer.copy(larger, 0, 0, start);
      this.buffer = larger;
      this.view = viewOf(larger);
      this.capacity = larger.length;
    }
    return start;
  }

  private takeInTail(tail: Buffer): void {
    this.tail = undefined;
    const at = this.take(tail.length);
    this.buffer.set(tail, at);
  }
}

export class Reader {
  readonly view: DataView;
  offset = 0;
  private readonly end: number;

  constructor(
    readonly buffer: Buffer,
    readonly features = 0,
  ) {
    this.view = viewOf(buffer);
    this.end = buffer.length;
  }

  take(length: number): number {
    const start = this.offset;
    this.offset += length;
    if (this.offset > this.end) throw new ProtocolError('a message ends too early');
    return start;
  }
}

export interface Codec<T> {
  write(writer: Writer, value: T): void;
  read(reader: Reader): T;
}

export type Value<C> = C extends Codec<infer T> ? T : never;

export function writeUint53(buffer: Buffer, value: number, at: number): void {
  buffer.writeUInt32LE(value >>> 0, at);
  buffer.writeUInt32LE(Math.floor(value / TWO_32), at + 4);
}

const toUint53 = (low: number, high: number): number =>
  high === 0 ? low : Math.min(high * TWO_32 + low, Number.MAX_SAFE_INTEGER);

export const readUint53 = (buffer: Buffer, at: number): number =>
  toUint53(buffer.readUInt32LE(at), buffer.readUInt32LE(at + 4));

/** A `DataView` would cut the value short without a word. */
function outOfRange(value: number | bigint): never {
  throw new RangeError(`${value} does not fit its field`);
}

// Each codec has functions of its own, which the compiler can then specialise. `take` may replace `view`.
export const u8: Codec<number> = {
  write(writer, value) {
    const at = writer.take(1);
    writer.view.setUint8(at, value < 0 || value > 0xff ? outOfRange(value) : value);
  },
  read: (reader) => reader.view.getUint8(reader.take(1)),
};
export const u16: Codec<number> = {
  write(writer, value) {
    const at = writer.take(2);
    writer.view.setUint16(at, value < 0 || value > 0xffff ? outOfRange(value) : value, true);
  },
  read: (reader) => reader.view.getUint16(reader.take(2), true),
};
export const u32: Codec<number> = {
  write(writer, value) {
    const at = writer.take(4);
    writer.view.setUint32(at, value < 0 || value >= TWO_32 ? outOfRange(value) : value, true);
  },
  read: (reader) => reader.view.getUint32(reader.take(4), true),
};
export const u64: Codec<bigint> = {
  write(writer, value) {
    const at = writer.take(8);
    writer.view.setBigUint64(at, BigInt.asUintN(64, value) === value ? value : outOfRange(value), true);
  },
  read: (reader) => reader.view.getBigUint64(reader.take(8), true),
};
export const bool: Codec<boolean> = {
  write: (writer, value) => u8.write(writer, value ? 1 : 0),
  read: (reader) => u8.read(reader) !== 0,
};
/** A size, offset or counter: 64 bits on the wire. Values from 2^53 on read as 2^53 - 1. */
export const count: Codec<number> = {
  write(writer, value) {
    const at = writer.take(8);
    writer.view.setUint32(at, value < 0 || value >= TWO_32 * TWO_32 ? outOfRange(value) : value >>> 0, true);
    writer.view.setUint32(at + 4, value / TWO_32, true);
  },
  read(reader) {
    const at = reader.take(8);
    return toUint53(reader.view.getUint32(at, true), reader.view.getUint32(at + 4, true));
  },
};

export interface Time {
  readonly seconds: bigint;
  readonly nanoseconds: number;
}

/** Neighbouring times are often equal, or in the same second. Sharing them keeps the cache small. */
let lastTime: Time = { seconds: 0n, nanoseconds: 0 };

export const time: Codec<Time> = {
  write(writer, { seconds, nanoseconds }) {
    const at = writer.take(8);
    writer.view.setBigInt64(at, BigInt.asIntN(64, seconds) === seconds ? seconds : outOfRange(seconds), true);
    u32.write(writer, nanoseconds);
  },
  read(reader) {
    const seconds = reader.view.getBigInt64(reader.take(8), true);
    const nanoseconds = u32.read(reader);
    if (nanoseconds >= NANOSECONDS) throw new ProtocolError('a time has a second or more of nanoseconds');
    if (seconds !== lastTime.seconds) lastTime = { seconds, nanoseconds };
    else if (nanoseconds !== lastTime.nanoseconds) lastTime = { seconds: lastTime.seconds, nanoseconds };
    return lastTime;
  },
};

export const sameTime = (a: Time, b: Time): boolean =>
  a.nanoseconds === b.nanoseconds && a.seconds === b.seconds;

function lengthPrefixed(encoding: 'latin1' | 'utf8'): Codec<string> {
  return {
    write(writer, value) {
      const length = encoding === 'latin1' ? value.length : Buffer.byteLength(value);
      u16.write(writer, length);
      const at = writer.take(length);
      if (length > 0) writer.buffer.write(value, at, length, encoding);
    },
    read(reader) {
      const length = u16.read(reader);
      return length === 0 ? '' : reader.buffer.toString(encoding, reader.take(length), reader.offset);
    },
  };
}

/** Names, paths and link targets: any bytes, held one to a character so that they can key a Map. */
export const bytes = lengthPrefixed('latin1');
/** A message for people. */
export const text = lengthPrefixed('utf8');

/** Data in the middle of a message. What is read is a part of the reader's buffer. */
export const blob: Codec<Buffer> = {
  write(writer, value) {
    u32.write(writer, value.length);
    if (value.length > 0) writer.tail = value;
  },
  read: (reader) => reader.buffer.subarray(reader.take(u32.read(reader)), reader.offset),
};

/** The rest of the frame. Only as the last field. */
export const rest: Codec<Buffer> = {
  write(writer, value) {
    if (value.length > 0) writer.tail = value;
  },
  read: (reader) => reader.buffer.subarray(reader.take(reader.buffer.length - reader.offset)),
};

export function optional<T>(codec: Codec<T>): Codec<T | undefined> {
  return {
    write(writer, value) {
      bool.write(writer, value !== undefined);
      if (value !== undefined) codec.write(writer, value);
    },
    read: (reader) => (bool.read(reader) ? codec.read(reader) : undefined),
  };
}

/** An optional field that only sessions with the feature have. For what the server sends. */
export function withFeature<T>(feature: number, codec: Codec<T>): Codec<T | undefined> {
  const field = optional(codec);
  return {
    write(writer, value) {
      if (writer.features & feature) field.write(writer, value);
    },
    read: (reader) => (reader.features & feature ? field.read(reader) : undefined),
  };
}

/** A last field that older ends neither send nor read. For requests, which may outlive their session. */
export function appended<T>(codec: Codec<T>): Codec<T | undefined> {
  return {
    write(writer, value) {
      if (value !== undefined) codec.write(writer, value);
    },
    read: (reader) => (reader.offset < reader.buffer.length ? codec.read(reader) : undefined),
  };
}

export function list<T>(codec: Codec<T>): Codec<T[]> {
  return {
    write(writer, values) {
      u16.write(writer, values.length);
      for (const value of values) codec.write(writer, value);
    },
    read(reader) {
      const values: T[] = [];
      for (let left = u16.read(reader); left > 0; left--) values.push(codec.read(reader));
      return values;
    },
  };
}

/** One byte: the value's position in `names`. */
export function oneOf<const T extends string>(...names: T[]): Codec<T> {
  return {
    write: (writer, value) => u8.write(writer, names.indexOf(value)),
    read(reader) {
      const name = names[u8.read(reader)];
      if (name === undefined) throw new ProtocolError(`a field is none of ${names.join(', ')}`);
      return name;
    },
  };
}

export type Fields = Record<string, Codec<unknown>>;
export type Struct<F extends Fields> = { [K in keyof F]: Value<F[K]> };

export interface StructCodec<T> extends Codec<T> {
  copy: (value: T) => T;
}

/**
 * Each struct gets functions of its own, written out from its fields' names. One loop for all structs would see every
 * shape of object, which V8 handles several times slower.
 */
export function struct<F extends Fields>(fields: F): StructCodec<Struct<F>> {
  const names = Object.keys(fields).map((name) => JSON.stringify(name));
  const source = `return {
    write(writer, value) { ${names.map((name, at) => `codec${at}.write(writer, value[${name}]);`).join(' ')} },
    read: (reader) => ({ ${names.map((name, at) => `${name}: codec${at}.read(reader)`).join(', ')} }),
    copy: (value) => ({ ${names.map((name) => `${name}: value[${name}]`).join(', ')} }),
  };`;
  const parameters = names.map((_, at) => `codec${at}`);
  const make = compileFunction(source, parameters) as (...codecs: unknown[]) => StructCodec<Struct<F>>;
  return make(...Object.values(fields));
}

type Variant<Kinds extends Record<string, Fields>> = {
  [Kind in keyof Kinds]: Struct<{ kind: Codec<Kind> } & Kinds[Kind]>;
}[keyof Kinds];

/** One byte for the position of the value's `kind` among `kinds`, and then the fields of that kind. */
export function variants<Kinds extends Record<string, Fields>>(kinds: Kinds): Codec<Variant<Kinds>> {
  const kind = oneOf(...Object.keys(kinds));
  const structs = new Map<unknown, unknown>(
    Object.entries(kinds).map(([name, fields]) => [name, struct({ kind, ...fields })]),
  );
  const structOf = (name: unknown) => structs.get(name) as Codec<Variant<Kinds>>;
  return {
    write: (writer, value) => structOf(value.kind).write(writer, value),
    read(reader) {
      const name = kind.read(reader);
      reader.offset--;
      return structOf(name).read(reader);
    },
  };
}
