import type { ErrorCode } from '../../protocol/errors';
import type { Caller, Name, Replier, ShownName } from '../file-system';

/**
 * How the kernel treats a call. `read`, `close` and `open-file` (any other call on something already open)
 * may come from any process, or from the kernel itself. `by-path` is all the rest.
 */
export type CallKind = 'lookup' | 'getattr' | 'lock' | 'by-path' | 'read' | 'close' | 'open-file';

export const isOnOpenFile = (kind: CallKind): boolean =>
  kind === 'read' || kind === 'close' || kind === 'open-file';

/** A request of the kernel, as far as this folder cares. Only its first answer counts. */
export interface KernelCall extends Caller {
  readonly id: number;
  readonly inode: number;
  readonly kind: CallKind;
  readonly changesFiles: boolean;
  /** It changes files, opens one for writing, locks or syncs. */
  readonly isWork: boolean;
  /** What a lookup asks for. */
  readonly lookedUp: Name | undefined;
  readonly answered: boolean;
  interrupted: boolean;
  abandoned: Caller['abandoned'];
  readonly replyWithName: Replier<ShownName>;
  fail(code: ErrorCode): void;
}
