// Compresses each frame by itself, so that one file's contents never affect the size of another's.
import type { Clock } from '../platform/clock';
import { type Zstd, findZstd } from '../platform/zstd';
import { giveBack, takeBuffer } from '../protocol/buffer-pool';
import { ProtocolError } from '../protocol/errors';
import { ALL_FEATURES, Feature } from '../protocol/features';
import { COMPRESSED, type EncodedFrame, type Frame, HEADER_BYTES } from '../protocol/frame';
import { LIMITS } from '../protocol/limits';
import { CompressionEffort } from './compression-effort';

const LEAST_BYTES = 512;
/** A smaller saving is not worth the other end's time. */
const WORTHWHILE_SHARE = 0.92;
/** The body's own length, and that of its compressed form. */
const PREFIX_BYTES = 8;

const SAMPLE_BYTES = 4096;

const sampleRoom = Buffer.alloc(Math.floor(SAMPLE_BYTES * WORTHWHILE_SHARE));
let scratch: { plain: Buffer; packed: Buffer } | undefined;

/** The features that this machine can offer. */
export const featuresOnOffer = (compresses = true): number =>
  compresses && findZstd() ? ALL_FEATURES : ALL_FEATURES & ~Feature.compression;

export class Compression {
  private readonly effort: CompressionEffort;
  private hasLastShrunk = true;

  private constructor(
    private readonly zstd: Zstd,
    private readonly clock: Clock,
  ) {
    this.effort = new CompressionEffort(clock);
  }

  static ifAmong(features: number, clock: Clock): Compression | undefined {
    const zstd = features & Feature.compression ? findZstd() : undefined;
    return zstd && new Compression(zstd, clock);
  }

  /** The frame itself stays as it is, since it may have to be sent again. `isAlone`: nothing else is being sent. */
  pack(frame: EncodedFrame, isAlone = false): EncodedFrame {
    const level = frame.length < LEAST_BYTES ? undefined : this.effort.levelFor(frame.length, isAlone);
    if (level === undefined) return frame;
    const startedAt = this.clock.now();
    const head = this.hasLastShrunk || this.sampleShrinks(frame) ? this.compress(frame, level) : undefined;
    this.hasLastShrunk = head !== undefined;
    this.effort.onWork(this.clock.now() - startedAt);
    return head ? { head, tail: undefined, length: head.length } : frame;
  }

  unpack(frame: Frame): Frame {
    if (!(frame.type & COMPRESSED)) return frame;
    const packed = frame.body;
    if (packed.length < PREFIX_BYTES) throw new ProtocolError('a compressed frame ends too early');
    const length = packed.readUInt32LE(0);
    if (length > Math.min(LIMITS.frameBytes - HEADER_BYTES, packed.length * LIMITS.expansion))
      throw new ProtocolError('a compressed frame is too large');
    const body = takeBuffer(length);
    const data = packed.subarray(PREFIX_BYTES, PREFIX_BYTES + packed.readUInt32LE(4));
    if (this.zstd.decompress(data, body) !== length)
      throw new ProtocolError('a compressed frame is malformed');
    giveBack(packed);
    return { ...frame, type: frame.type & ~COMPRESSED, body };
  }

  /** Data that does not shrink comes in runs. During one, a sample decides whether a frame is tried at all. */
  private sampleShrinks({ head, tail = head }: EncodedFrame): boolean {
    if (tail.length < 4 * SAMPLE_BYTES) return true;
    const sample = tail.subarray(tail.length >> 1).subarray(0, SAMPLE_BYTES);
    return this.zstd.compress(sample, sampleRoom, 1) !== undefined;
  }

  private compress({ head, tail, length }: EncodedFrame, level: number): Buffer | undefined {
    scratch ??= {
      plain: Buffer.allocUnsafeSlow(LIMITS.frameBytes),
      packed: Buffer.allocUnsafeSlow(LIMITS.frameBytes),
    };
    const { plain, packed } = scratch;
    const bodyBytes = length - HEADER_BYTES;
    if (tail) tail.copy(plain, head.copy(plain));
    const body = (tail ? plain : head).subarray(HEADER_BYTES, length);
    const packedBytes = this.zstd.compress(
      body,
      packed.subarray(0, Math.floor(bodyBytes * WORTHWHILE_SHARE)),
      level,
    );
    if (packedBytes === undefined) return undefined;

    // Zeros follow where the frame would otherwise expand by more than the other end allows.
    const paddedBytes = Math.max(PREFIX_BYTES + packedBytes, Math.ceil(bodyBytes / LIMITS.expansion));
    const result = Buffer.allocUnsafe(HEADER_BYTES + paddedBytes);
    head.copy(result, 0, 0, HEADER_BYTES);
    result.writeUInt32LE(result.length, 0);
    result.writeUInt16LE(head.readUInt16LE(4) | COMPRESSED, 4);
    result.writeUInt32LE(bodyBytes, HEADER_BYTES);
    result.writeUInt32LE(packedBytes, HEADER_BYTES + 4);
    const start = HEADER_BYTES + PREFIX_BYTES;
    return result.fill(0, start + packed.copy(result, start, 0, packedBytes));
  }
}
