/** The protocol's own error numbers: the position in this list, from 1. Only ever append. */
export const ERROR_CODES = [
  'EIO',
  'EPERM',
  'ENOENT',
  'EACCES',
  'EEXIST',
  'ENOTDIR',
  'EISDIR',
  'EINVAL',
  'EBADF',
  'EROFS',
  'ENOSPC',
  'EDQUOT',
  'EFBIG',
  'ENOTEMPTY',
  'EXDEV',
  'ELOOP',
  'ENAMETOOLONG',
  'EMLINK',
  'EBUSY',
  'ETXTBSY',
  'ESTALE',
  'EAGAIN',
  'ENOLCK',
  'EDEADLK',
  'EINTR',
  'ENODATA',
  'ERANGE',
  'E2BIG',
  'ENXIO',
  'ENODEV',
  'ENOTSUP',
  'ENOSYS',
  'EMFILE',
  'ENFILE',
  'ENOMEM',
  'EOVERFLOW',
  'ESPIPE',
  'EILSEQ',
  'ECANCELED',
  'EHOSTUNREACH',
] as const;

export type ErrorCode = (typeof ERROR_CODES)[number];

/** An errno. Misses are common and expected, so it skips the cost of a stack trace. */
export class FsError extends Error {
  readonly code: ErrorCode;

  constructor(code: ErrorCode) {
    const { stackTraceLimit } = Error;
    Error.stackTraceLimit = 0;
    super(code);
    Error.stackTraceLimit = stackTraceLimit;
    this.code = code;
  }
}

/** The peer broke the protocol. */
export class ProtocolError extends Error {}

/** The errno that an error carries, EIO for one the protocol lacks, or undefined for a bug. */
export function errorCodeOf(error: unknown): ErrorCode | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  if (typeof code !== 'string' || !/^(E[A-Z0-9]+|UNKNOWN)$/.test(code)) return undefined;
  return ERROR_CODES.find((known) => known === code) ?? 'EIO';
}

export const statusOf = (code: ErrorCode): number => ERROR_CODES.indexOf(code) + 1;

export const errorOfStatus = (status: number): FsError => new FsError(ERROR_CODES[status - 1] ?? 'EIO');
