import { giveBack, takeBuffer } from '../../protocol/buffer-pool';
import { diskOf } from '../../protocol/inode-numbers';
import { type Identity } from '../../protocol/identity';
import type { BackgroundKind } from './background';
import type { Machine } from './machine';

/** An open file, counted so that its number is not reused while a thread still works on it. */
export class Descriptor implements Identity {
  readonly fd: number;
  readonly ino: bigint;
  readonly generation: number;
  readonly disk: number;
  private users = 1;

  constructor(
    { fd, ino, generation }: Identity & { fd: number },
    private readonly machine: Machine,
  ) {
    this.fd = fd;
    this.ino = ino;
    this.generation = generation;
    this.disk = diskOf(ino);
  }

  inBackground<T>(kind: BackgroundKind, work: (calls: Machine['poolCalls']) => Promise<T>): Promise<T> {
    return this.machine.inBackground(this.disk, kind, () => work(this.machine.poolCalls));
  }

  retain(): void {
    this.users++;
  }

  /** The last close may start the file's write-back, or free its blocks. It never rejects. */
  release(): Promise<unknown> | undefined {
    if (--this.users > 0) return undefined;
    return this.inBackground('close', ({ close }) => close(this.fd).catch(() => undefined));
  }
}

/** The data is shorter than `length` only at the end of the file. */
export function readFromDisk(file: Descriptor, offset: number, length: number): Promise<Buffer> {
  return file.inBackground('read', async ({ read }) => {
    const data = takeBuffer(Math.min(length, Number.MAX_SAFE_INTEGER - offset));
    let filled = 0;
    while (filled < data.length) {
      const { bytesRead } = await read(file.fd, data, filled, data.length - filled, offset + filled);
      if (bytesRead === 0) break;
      filled += bytesRead;
    }
    if (filled >= data.length / 2) return data.subarray(0, filled);
    // Copy a short read: the reply window counts a reply's length, not the larger buffer that it would pin.
    const exact = Buffer.from(data.subarray(0, filled));
    giveBack(data);
    return exact;
  });
}
