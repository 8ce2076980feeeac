// inotify, read on demand: fs.watch can neither be drained at a chosen moment nor report overflow.
import { constants } from 'node:fs';
import { O_CLOEXEC, pathOf } from './files';
import { bind, cString, whenReadable } from './libc';

export const InotifyMask = {
  modify: 0x2,
  attrib: 0x4,
  closeWrite: 0x8,
  open: 0x20,
  movedFrom: 0x40,
  movedTo: 0x80,
  create: 0x100,
  delete: 0x200,
  moveSelf: 0x800,
  unmount: 0x2000,
  overflow: 0x4000,
  ignored: 0x8000,
  /** Adds to the mask that the file's watch has, instead of replacing it. */
  add: 0x20000000,
  isDirectory: 0x40000000,
} as const;

export const ALL_CHANGES = 0x3ce;

const c = {
  init: bind('int inotify_init1(int)'),
  add: bind('int inotify_add_watch(int, const void*, uint)'),
  remove: bind('int inotify_rm_watch(int, int)'),
  read: bind('long read(int, void*, size_t)'),
};

/** Watches the open file, from any thread. The same file gives the same number. */
export const addWatch = (inotifyFd: number, fd: number, mask: number): number =>
  c.add(inotifyFd, cString(pathOf(fd)), mask);

export const removeWatch = (inotifyFd: number, watch: number): void =>
  void c.remove.unchecked(inotifyFd, watch);

export class Inotify {
  readonly fd = c.init(constants.O_NONBLOCK | O_CLOEXEC);
  private readonly buffer = Buffer.alloc(64 * 1024);

  /** Asks for one more call of `onReadable`. */
  readonly listenAgain: () => void;

  constructor(onReadable: () => void) {
    this.listenAgain = whenReadable(this.fd, onReadable);
  }

  remove(watch: number): void {
    removeWatch(this.fd, watch);
  }

  /** Hands over the queued events. The number of reads is bounded, yet covers a full queue of long names. */
  drain(onEvent: (watch: number, mask: number, name: string, cookie: number) => void): void {
    const { buffer } = this;
    for (let round = 0; round < 128; round++) {
      const length = c.read.unchecked(this.fd, buffer, buffer.length);
      for (let at = 0; at < length;) {
        const nameBytes = buffer.readUInt32LE(at + 12);
        const name = nameBytes === 0 ? '' : buffer.toString('latin1', at + 16, buffer.indexOf(0, at + 16));
        onEvent(buffer.readInt32LE(at), buffer.readUInt32LE(at + 4), name, buffer.readUInt32LE(at + 8));
        at += 16 + nameBytes;
      }
      if (length < buffer.length / 2) return;
    }
  }
}
