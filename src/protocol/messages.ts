// Frames other than requests and replies.
import {
  type Codec,
  type Value,
  appended,
  bool,
  bytes,
  count,
  list,
  oneOf,
  optional,
  rest,
  struct,
  text,
  u16,
  u32,
  u64,
} from './codec';
import { event } from './events';
import { type EncodedFrame, encodeFrame } from './frame';
import { verdict } from './sketches';
import { attr } from './structs';

export const PROTOCOL_VERSION = 1;

export interface Message<T> {
  type: number;
  body: Codec<T>;
}

const message = <T>(type: number, body: Codec<T>): Message<T> => ({ type, body });

export const encodeMessage = <T>({ type, body }: Message<T>, value: T, features = 0): EncodedFrame =>
  encodeFrame(type, 0, body, value, 0, features);

const change = struct({
  dirIno: u64,
  /** Empty for the directory itself. */
  name: bytes,
  state: oneOf('unknown', 'absent', 'present'),
  /** The contents were written, whatever the times say. */
  modified: bool,
  attr: optional(attr),
});
export type NameUpdate = Value<typeof change>;

/** Sent by the server unasked. Like replies, they are counted, and sent again after a cut. */
export const NOTICES = {
  changes: message(0x100, struct({ changes: list(change) })),
  /** Changes were missed: trust nothing cached. */
  reset: message(0x101, struct({})),
  mode: message(0x102, struct({ readWrite: bool, isReader: appended(bool) })),
  /** The server is stopping. Nothing unanswered was done. With `synced`, all written data is on disk. */
  closing: message(0x103, struct({ synced: bool })),
  /** Others may have held these handles' locks. The handles can only be closed. */
  locksLost: message(0x104, struct({ handles: list(u32) })),
  /** Events for file watchers. They are sent after the `changes` notice for the same names. */
  events: message(0x105, struct({ events: list(event) })),
};

/** Types from here on belong to one connection, and are not counted. */
export const FIRST_CONTROL_TYPE = 0x200;

export const CONTROL = {
  hello: message(
    0x200,
    struct({
      minVersion: u16,
      maxVersion: u16,
      features: u32,
      /** The session to resume, or empty. */
      token: bytes,
      /** How many replies and notices of that session have arrived. */
      received: count,
      /** The client's release. Release 0.1.0 does not send it. */
      release: appended(text),
    }),
  ),
  welcome: message(
    0x201,
    struct({
      version: u16,
      features: u32,
      release: text,
      token: bytes,
      /** To send in the greeting when resuming. */
      route: u16,
      resumed: bool,
      lastRequestId: count,
      readWrite: bool,
      uid: u32,
      gid: u32,
      /** Changes when the server's machine restarts, which may lose data that was not synced. */
      bootId: bytes,
      /** `readWrite` is off because of this device's own rights. */
      isReader: appended(bool),
    }),
  ),
  refusal: message(0x202, struct({ reason: text })),
  /** The server answers a `stamp` other than 0 at once, with the same stamp. */
  heartbeat: message(0x203, struct({ received: count, stamp: count })),
  /** The client ends its session. */
  goodbye: message(0x204, struct({})),
  /** In place of `hello`, from a client whose key is an invitation. The answer is `joined` or `refusal`. */
  join: message(0x205, struct({ hostName: text })),
  joined: message(0x206, struct({ key: bytes, device: text, hostName: text })),
  /** Before `hello`, if the server's greeting allows it. It changes nothing. */
  inquiry: message(0x207, struct({})),
  introduction: message(
    0x208,
    struct({
      /** The same for all servers of these files, and no others. For a confined device, it is `EXPORT.PART`. */
      files: text,
      /** The same for as long as one machine exports one path, whichever directory is there. */
      place: text,
      /** New at each start of the server. */
      instance: text,
      /** Empty for a lone server. */
      cluster: text,
    }),
  ),
  /** The parts of a `sketchedChange` that the server has not found. It asks again on each new connection. */
  missing: message(0x209, struct({ request: count, parts: list(u16), verdict })),
  /** Their data, end to end. With `isWithdrawn`, the client has none and the session ends. */
  supply: message(0x20a, struct({ request: count, isWithdrawn: bool, data: rest })),
};

export const PART_SEPARATOR = '.';

/** The `files` of the whole export, which stay the same when a device is given another directory of it. */
export const exportOfFiles = (files: string): string => files.split(PART_SEPARATOR)[0] ?? '';

export type Mode = Value<typeof NOTICES.mode.body>;
export type Hello = Value<typeof CONTROL.hello.body>;
export type Introduction = Value<typeof CONTROL.introduction.body>;
export type Missing = Value<typeof CONTROL.missing.body>;
export type Joined = Value<typeof CONTROL.joined.body>;
export type Welcome = Value<typeof CONTROL.welcome.body>;
