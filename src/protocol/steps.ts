// A step is how releases before 0.3.0 send and store a journal's change, and a receipt is its outcome. Only the
// two `compat` folders use them.
import {
  type Change,
  type FileRef,
  KEEP_TIME,
  type NewTime,
  type Occupant,
  type PlaceRef,
  VACANT,
  fileVersion,
  occupant,
} from './changes';
import {
  type Time,
  type Value,
  blob,
  bool,
  bytes,
  count,
  oneOf,
  optional,
  struct,
  time,
  u16,
  u32,
} from './codec';
import { OpenFlag, childPath } from './structs';

/** A name in the directory at `path`. */
const stepPlace = struct({ path: bytes, dir: occupant, name: bytes });
export type StepPlace = Value<typeof stepPlace>;

export const step = struct({
  kind: oneOf(
    'create',
    'mkdir',
    'symlink',
    'link',
    'rename',
    'unlink',
    'rmdir',
    'write',
    'append',
    'setattr',
  ),
  at: stepPlace,
  /** What is at that name. Undefined for the three kinds that make a file. */
  file: optional(occupant),
  /** For `link` and `rename`. */
  to: optional(stepPlace),
  replaced: optional(occupant),
  mode: optional(u16),
  uid: optional(u32),
  gid: optional(u32),
  size: optional(count),
  atime: optional(time),
  mtime: optional(time),
  offset: count,
  /** What is written, or a symlink's target. */
  data: blob,
});
export type Step = Value<typeof step>;

export const receipt = struct({
  outcome: oneOf('done', 'refused', 'withheld'),
  error: u16,
  repeated: bool,
  /** For a new directory that was still empty once the server watched it. Otherwise 0. */
  ttl: u16,
  left: fileVersion,
});

function placeOf({ path, dir: { ino, generation, after }, name }: StepPlace, expects: Occupant): PlaceRef {
  return { dir: { handle: 0, path, ino, generation, after, expects: undefined }, name, expects };
}

function fileAt({ path, name }: StepPlace, { ino, generation, after, size, mtime }: Occupant): FileRef {
  return { handle: 0, path: childPath(path, name), ino, generation, after, expects: { size, mtime } };
}

const newTimeOf = (given: Time | undefined): NewTime => (given ? { set: 'given', time: given } : KEEP_TIME);

/** Undefined if the step lacks a field that its kind needs. */
export function changeOfStep(given: Step): Change | undefined {
  const { kind, at, file, to, replaced, mode, uid, gid, size, atime, mtime, offset, data } = given;
  // A step that expects no file at all says that it depends on one which was not done.
  if ([at.dir, file, to?.dir, replaced].some((each) => each?.after === 0 && each.ino === 0n))
    return { kind: 'skip' };
  if (kind === 'create' || kind === 'mkdir' || kind === 'symlink') {
    const owner = uid === undefined || gid === undefined ? undefined : { uid, gid };
    const made = { at: placeOf(at, { ...VACANT }), owner, time: mtime };
    if (kind === 'symlink') return { kind, ...made, link: data.toString('latin1') };
    if (mode === undefined) return undefined;
    const withMode = { mode, unmaskedMode: undefined, ...made };
    return kind === 'mkdir' ? { kind, ...withMode } : { kind, ...withMode, flags: OpenFlag.write, handle: 0 };
  }
  if (!file) return undefined;
  switch (kind) {
    case 'unlink':
    case 'rmdir':
      return { kind, at: placeOf(at, file) };
    case 'link':
      return to && { kind, file: fileAt(at, file), at: placeOf(to, VACANT) };
    case 'rename':
      return to && { kind, at: placeOf(at, file), to: placeOf(to, replaced ?? VACANT), flags: 0 };
    case 'setattr': {
      const times = { atime: newTimeOf(atime), mtime: newTimeOf(mtime) };
      return { kind, file: fileAt(at, file), mode, uid, gid, size, ...times };
    }
    default:
      return {
        kind: 'write',
        file: fileAt(at, file),
        time: mtime,
        offset,
        isAppend: kind === 'append',
        data,
      };
  }
}
