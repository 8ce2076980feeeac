// A frame is a 16-byte header (length, type, status, id) and one struct.
import { type Codec, Reader, Writer, readUint53, writeUint53 } from './codec';
import { ProtocolError } from './errors';

export const HEADER_BYTES = 16;

export interface Frame {
  type: number;
  /** 0, or an error number in a reply. */
  status: number;
  /** Pairs a reply with its request. 0 in other frames. */
  id: number;
  body: Buffer;
}

/** A frame to send. File data stays in a buffer of its own, to spare a copy. */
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
): EncodedFrame {
  scratch.offset = HEADER_BYTES;
  codec.write(scratch, value);
  const { buffer, offset, tail } = scratch;
  scratch.tail = undefined;
  const length = offset + (tail?.length ?? 0);
  buffer.writeUInt32LE(length, 0);
  buffer.writeUInt16LE(type, 4);
  buffer.writeUInt16LE(status, 6);
  writeUint53(buffer, id, 8);
  const head = Buffer.allocUnsafe(offset);
  buffer.copy(head, 0, 0, offset);
  return { head, tail, length };
}

export const setFrameId = ({ head }: EncodedFrame, id: number): void => writeUint53(head, id, 8);

/** Bytes after the last known field are ignored, so that later versions can add fields. */
export const decodeBody = <T>(codec: Codec<T>, frame: Frame): T => codec.read(new Reader(frame.body));

/** Cuts a byte stream into frames, copying only those that span chunks. */
export class FrameDecoder {
  private readonly lengthField = Buffer.alloc(4);
  private partial: Buffer = this.lengthField;
  private filled = 0;

  constructor(
    public maxFrameBytes: number,
    private readonly onFrame: (frame: Frame) => void,
  ) {}

  /** Throws a ProtocolError at a frame of impossible length. */
  push(chunk: Buffer): void {
    let at = 0;
    while (at < chunk.length) {
      if (this.filled === 0 && chunk.length - at >= 4) {
        const end = at + this.checkedLength(chunk, at);
        if (end <= chunk.length) {
          this.emit(chunk, at, end);
          at = end;
          continue;
        }
      }
      const copied = chunk.copy(this.partial, this.filled, at);
      at += copied;
      this.filled += copied;
      if (this.filled === this.partial.length) this.finishPartial();
    }
  }

  private finishPartial(): void {
    const { partial } = this;
    if (partial === this.lengthField) {
      this.partial = Buffer.allocUnsafe(this.checkedLength(partial, 0));
      return;
    }
    this.partial = this.lengthField;
    this.filled = 0;
    this.emit(partial, 0, partial.length);
  }

  private checkedLength(buffer: Buffer, at: number): number {
    const length = buffer.readUInt32LE(at);
    if (length < HEADER_BYTES || length > this.maxFrameBytes) {
      throw new ProtocolError(
        `a frame of ${length} bytes is outside ${HEADER_BYTES} to ${this.maxFrameBytes}`,
      );
    }
    return length;
  }

  private emit(buffer: Buffer, start: number, end: number): void {
    this.onFrame({
      type: buffer.readUInt16LE(start + 4),
      status: buffer.readUInt16LE(start + 6),
      id: readUint53(buffer, start + 8),
      body: buffer.subarray(start + HEADER_BYTES, end),
    });
  }
}
