// A frame is a 16-byte header (length, type, status, id) and one struct.
import { takeBuffer, withHeadroom } from './buffer-pool';
import { type Codec, Reader, Writer, readUint53, writeUint53 } from './codec';
import { ProtocolError } from './errors';

export const HEADER_BYTES = 16;
/** Added to the type of a frame whose body is compressed. */
export const COMPRESSED = 0x8000;

export const RequestFlag = {
  /** No program has been told that the request is done, so it need stay in order only with those on the same files. */
  independent: 1,
  /** The request's body starts with a ticket. */
  ticketed: 2,
  /** The request rests on the journalled changes before it. Unless they were all done, it gets ECANCELED. */
  followsJournal: 4,
} as const;

export interface Frame {
  type: number;
  /** In a reply, 0 or an error number. In a request, its flags. */
  status: number;
  /** Pairs a reply with its request. 0 in other frames. */
  id: number;
  body: Buffer;
}

/** A frame to send. File data is not copied: it is the tail, or the head was put in front of it. */
export interface EncodedFrame {
  head: Buffer;
  tail: Buffer | undefined;
  length: number;
}

const scratch = new Writer();

export function encodeFrame<T>(
  type: number,
  id: number,
  codec: Codec<T>,
  value: T,
  status = 0,
  features = 0,
): EncodedFrame {
  scratch.features = features;
  scratch.offset = HEADER_BYTES;
  codec.write(scratch, value);
  const { buffer, offset, tail } = scratch;
  scratch.tail = undefined;
  const length = offset + (tail?.length ?? 0);
  buffer.writeUInt32LE(length, 0);
  buffer.writeUInt16LE(type, 4);
  buffer.writeUInt16LE(status, 6);
  writeUint53(buffer, id, 8);
  const whole = tail && withHeadroom(tail, offset);
  const head = whole ?? Buffer.allocUnsafe(offset);
  buffer.copy(head, 0, 0, offset);
  return { head, tail: whole ? undefined : tail, length };
}

export const setFrameId = ({ head }: EncodedFrame, id: number): void => writeUint53(head, id, 8);

/** Bytes after the last known field are ignored, so that later versions can add fields. */
export const decodeBody = <T>(codec: Codec<T>, frame: Frame, features = 0): T =>
  codec.read(new Reader(frame.body, features));

/** Cuts a byte stream into frames. Each body is a copy, which its receiver may give back to the pool. */
export class FrameDecoder {
  private readonly header = Buffer.alloc(HEADER_BYTES);
  private partial: Buffer = this.header;
  private filled = 0;

  constructor(
    public maxFrameBytes: number,
    private readonly onFrame: (frame: Frame) => void,
  ) {}

  /** How many bytes the body that has begun still lacks. 0 between two bodies. */
  get awaitedBytes(): number {
    return this.partial === this.header ? 0 : this.partial.length - this.filled;
  }

  /** Throws a ProtocolError at a frame of impossible length. */
  push(chunk: Buffer): void {
    const { header } = this;
    for (let at = 0; at < chunk.length;) {
      const copied = chunk.copy(this.partial, this.filled, at);
      at += copied;
      this.filled += copied;
      if (this.partial === header) {
        if (this.filled < 4) return;
        const bodyBytes = this.checkedLength() - HEADER_BYTES;
        if (this.filled < HEADER_BYTES) return;
        this.partial = takeBuffer(bodyBytes);
        this.filled = 0;
      }
      const body = this.partial;
      if (this.filled < body.length) continue;
      this.partial = header;
      this.filled = 0;
      this.onFrame({
        type: header.readUInt16LE(4),
        status: header.readUInt16LE(6),
        id: readUint53(header, 8),
        body,
      });
    }
  }

  private checkedLength(): number {
    const length = this.header.readUInt32LE(0);
    if (length < HEADER_BYTES || length > this.maxFrameBytes) {
      throw new ProtocolError(
        `a frame of ${length} bytes is outside ${HEADER_BYTES} to ${this.maxFrameBytes}`,
      );
    }
    return length;
  }
}
