// Tells what concerns one file on the server from what ends a whole pass over the pins.
import { type ErrorCode, FsError } from '../../protocol/errors';
import { SessionLost, Unreachable } from '../errors';
import { StoreFailure } from '../pin-store/pin-store';

/** The pass cannot go on for now. `message` names the cause and the cure, and is empty if it only has to start again. */
export class Setback extends Error {}

const ABOUT_THE_SERVER = new Set<ErrorCode>([
  'ENOSPC',
  'EDQUOT',
  'EROFS',
  'EIO',
  'ENODEV',
  'ENOSYS',
  'EMFILE',
  'ENFILE',
  'ENOMEM',
]);

export const isLinkFailure = (error: unknown): boolean =>
  error instanceof Unreachable || error instanceof SessionLost;

/** Whether it is the server's answer to a query about one file. */
export const isAboutOneFile = (error: unknown): error is FsError =>
  error instanceof FsError && !isLinkFailure(error) && !(error instanceof StoreFailure);

/** Whether a change that is refused so may well succeed later, as it is. */
export const isAboutTheServer = (code: ErrorCode): boolean => ABOUT_THE_SERVER.has(code);
