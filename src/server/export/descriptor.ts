import { close } from 'node:fs';
import { type Identity, diskOf } from '../identity';
import { inBackground } from './background';

/** An open file, counted so that its number is not reused while a thread still works on it. */
export class Descriptor implements Identity {
  readonly fd: number;
  readonly ino: bigint;
  readonly generation: number;
  readonly disk: number;
  private users = 1;

  constructor({ fd, ino, generation }: Identity & { fd: number }) {
    this.fd = fd;
    this.ino = ino;
    this.generation = generation;
    this.disk = diskOf(ino);
  }

  retain(): void {
    this.users++;
  }

  /** The last close may start the file's write-back, or free its blocks. It never rejects. */
  release(): Promise<unknown> | undefined {
    if (--this.users > 0) return undefined;
    return inBackground(this.disk, 'close', () => new Promise((resolve) => close(this.fd, resolve)));
  }
}
