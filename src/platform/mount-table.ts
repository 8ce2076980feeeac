import { openSync, readFileSync } from 'node:fs';
import { O_CLOEXEC } from './files';
import { bind, whenReadable } from './libc';
import { deviceNumber } from './stat';

const POLLPRI = 2;
const EPOLLIN = 1;
const EPOLLET = 2 ** 31;
const EPOLL_CTL_ADD = 1;
const poll = bind('int poll(void*, ulong, int)');
const epoll = {
  create: bind('int epoll_create1(int)'),
  control: bind('int epoll_ctl(int, int, int, void*)'),
  wait: bind('int epoll_wait(int, void*, int, int)'),
};

export interface Mount {
  /** Unique among the present mounts. */
  id: number;
  parentId: number;
  /** The directory of the file system that is mounted. */
  root: string;
  device: number;
  minor: number;
  /** Bytes, held one to a character. */
  mountPoint: string;
  type: string;
  /** The options of the file system, not of this one mount of it. */
  options: string[];
}

/** The mount table and fstab write a space as \040. */
export const unescapeOctal = (field: string): string =>
  field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));

export function parseMountTable(mountinfo: string): Mount[] {
  return (mountinfo.match(/[^\n]+/g) ?? []).map((line) => {
    const fields = line.split(' ');
    const [major = 0, minor = 0] = (fields[2] ?? '').split(':').map(Number);
    const [type = '', , options = ''] = fields.slice(fields.indexOf('-', 6) + 1);
    return {
      id: Number(fields[0]),
      parentId: Number(fields[1]),
      root: unescapeOctal(fields[3] ?? ''),
      device: deviceNumber(major, minor),
      minor,
      mountPoint: unescapeOctal(fields[4] ?? ''),
      type,
      options: options.split(','),
    };
  });
}

let last = { text: '', mounts: [] as readonly Mount[] };

/** This process's mounts, oldest first. A server may ask several times a second, so it is parsed once. */
export function readMountTable(): readonly Mount[] {
  const text = readFileSync('/proc/self/mountinfo', 'latin1');
  if (text !== last.text) last = { text, mounts: parseMountTable(text) };
  return last.mounts;
}

/** Tells of mounts and unmounts, at far less cost than reading the table. It lasts as long as its thread. */
export class MountChanges {
  /** A `struct pollfd`. */
  private readonly request = Buffer.alloc(8);

  constructor() {
    this.request.writeInt32LE(openSync('/proc/self/mountinfo', 'r'), 0);
    this.request.writeInt16LE(POLLPRI, 4);
  }

  /** Whether anything has been mounted or unmounted since the last call. */
  haveHappened(): boolean {
    return poll.unchecked(this.request, 1, 0) !== 0;
  }
}

/**
 * Wakes the event loop at a mount or unmount. POLLPRI would not do: whichever poll sees it first clears it, even
 * the one that epoll makes for itself. But the table is always readable, so each change is an edge that stays.
 */
export class MountEvents {
  private readonly fd = epoll.create(O_CLOEXEC);
  /** Room for a `struct epoll_event` on any processor. */
  private readonly event = Buffer.alloc(16);

  /** Asks for one more call of `onChange`. */
  readonly listenAgain: () => void;

  constructor(onChange: () => void) {
    this.event.writeUInt32LE(EPOLLIN + EPOLLET);
    epoll.control(this.fd, EPOLL_CTL_ADD, openSync('/proc/self/mountinfo', 'r'), this.event);
    this.drain();
    this.listenAgain = whenReadable(this.fd, onChange);
  }

  /** Forgets the changes so far. */
  drain(): void {
    epoll.wait.unchecked(this.fd, this.event, 1, 0);
  }
}

/** Whether `path` is `dir` or lies below it. Both are absolute and normal. */
export const isWithin = (path: string, dir: string): boolean =>
  path === dir || path.startsWith(dir === '/' ? dir : `${dir}/`);
