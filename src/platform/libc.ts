// This folder owns what Node lacks of Linux: system calls, /proc, systemd and logging. This file calls into
// the C library, and turns a negative result into an error with the errno's name as its code.
//
// The trade-off: calls through koffi need no C of our own, but layouts and numbers are spelled out by hand.
import { constants } from 'node:os';
import koffi from 'koffi';

export type Argument = number | bigint | Buffer | null;

const libc = koffi.load(null);

// Reversed, so that the first of two names for one number wins.
const ERRNO_NAMES = new Map(
  Object.entries(constants.errno)
    .map(([name, errno]) => [errno, name] as const)
    .reverse(),
);

export class SystemError extends Error {
  readonly code: string;

  constructor(errno: number) {
    // Misses are common and expected, and a stack trace costs more than the call.
    const { stackTraceLimit } = Error;
    Error.stackTraceLimit = 0;
    const code = ERRNO_NAMES.get(errno) ?? 'UNKNOWN';
    super(code);
    Error.stackTraceLimit = stackTraceLimit;
    this.code = code;
  }
}

/** Of the call that has just failed. */
export const lastErrno = (): number => koffi.errno();

/** Node's own errors lack a name for some errnos, EDQUOT and ESTALE among them. */
export function withErrnoName(error: unknown): unknown {
  const { errno } = error as NodeJS.ErrnoException;
  return errno === undefined ? error : new SystemError(Math.abs(errno));
}

export const hasCode = (error: unknown, ...codes: string[]): boolean =>
  codes.includes((error as { code?: string }).code ?? '');

export const isFull = (error: unknown): boolean => hasCode(withErrnoName(error), 'ENOSPC', 'EDQUOT');

/** The error's code, or else its text, for use in a message. */
export const causeOf = (error: unknown): string =>
  (error as NodeJS.ErrnoException).code ?? (error as Error).message;

export interface LibcFunction {
  (...args: Argument[]): number;
  /** Returns the result as it is, for calls whose failure is an answer. */
  unchecked(...args: Argument[]): number;
  /** Runs on a thread of libuv's pool. */
  inBackground(...args: Argument[]): Promise<number>;
}

function checked(result: number | bigint): number {
  if (result < 0) throw new SystemError(lastErrno());
  return Number(result);
}

export function bind(prototype: string): LibcFunction {
  const native = libc.func(prototype);
  return Object.assign((...args: Argument[]) => checked(native(...args) as number), {
    unchecked: native as (...args: Argument[]) => number,
    inBackground: (...args: Argument[]) =>
      new Promise<number>((resolve, reject) => {
        native.async(...args, (error: Error | null, result: number) => {
          if (error || result < 0) reject(error ?? new SystemError(lastErrno()));
          else resolve(Number(result));
        });
      }),
  });
}

export const addressOf = (buffer: Buffer): bigint => koffi.address(buffer);

/** Memory that another thread owns, and keeps alive until told. */
export interface LentBytes {
  address: bigint;
  length: number;
}

export const lend = (data: Buffer): LentBytes => ({ address: addressOf(data), length: data.length });

export const borrow = ({ address, length }: LentBytes): Buffer => Buffer.from(koffi.view(address, length));

const EMPTY_C_STRING = Buffer.alloc(1);

/** A C string from bytes held one to a character. */
export const cString = (bytes: string): Buffer =>
  bytes === '' ? EMPTY_C_STRING : Buffer.from(`${bytes}\0`, 'latin1');

export const fromBytes = (bytes: string): string => Buffer.from(bytes, 'latin1').toString();
export const toBytes = (text: string): string => Buffer.from(text).toString('latin1');

// koffi stops a poll whose handle is collected.
const polls = new Set<object>();

/** Calls back once. The function that it returns asks for the next call. */
export function whenReadable(fd: number, callback: () => void): () => void {
  const once = (): void => {
    poll.stop();
    callback();
  };
  const poll = koffi.node.poll(fd, { readable: true }, once);
  poll.unref();
  polls.add(poll);
  return () => poll.start({ readable: true }, once);
}
