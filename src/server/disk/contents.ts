// Opening files, and finding holes. What nearly always waits for the disk is in session/transfers.ts.
import { readIfCached, seek } from '../../platform/files';
import { LIMITS } from '../../protocol/limits';
import { OpenFlag } from '../../protocol/structs';
import { openReply } from '../open-reply';
import { openRegular } from './open-file';
import type { Handlers } from './scope';

const firstBytes = Buffer.allocUnsafeSlow(LIMITS.readBytes);

export const contents: Handlers<'open' | 'seek'> = {
  open(scope, { target, handle, flags, readLength, unless }) {
    const found = scope.resolve(target);
    // Without a handle, this is fetching ahead, which no program has asked for.
    const opened = openRegular(found, handle === 0 ? flags | OpenFlag.noAccessTime : flags);
    const fd = scope.own(opened.fd);
    return () => {
      const length = readLength === 0 ? 0 : Math.min(readLength, scope.attributes.peek(fd, '').size);
      const data = firstBytes.subarray(0, length);
      const isCached = length === 0 || readIfCached(fd, data, 0) === length;
      const attr = scope.describe(fd);
      const isWhole = isCached && length === Math.min(readLength, attr.size);
      if (handle !== 0 || !isWhole) scope.keep({ ino: attr.ino, generation: attr.generation, ...opened });
      return isWhole ? openReply(attr, data, unless) : undefined;
    };
  },

  seek:
    (scope, { handle, offset, find }) =>
    () => ({ offset: seek(scope.handle(handle).fd, offset, find) }),
};
