import { openSync, readFileSync } from 'node:fs';
import { bind } from './libc';
import { deviceNumber } from './stat';

const POLLPRI = 2;
const poll = bind('int poll(void*, ulong, int)');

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

/** This process's mounts, oldest first. An idle server asks several times a second, so it is parsed once. */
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

/** Whether `path` is `dir` or lies below it. Both are absolute and normal. */
export const isWithin = (path: string, dir: string): boolean =>
  path === dir || path.startsWith(dir === '/' ? dir : `${dir}/`);
