// Requests that leave a descriptor with the session, or take one away.
import { giveBack } from '../../protocol/buffer-pool';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { OpenFlag } from '../../protocol/structs';
import { readFromDisk } from '../export/descriptor';
import { openReply } from '../open-reply';
import type { Answer, SessionHandlers } from './call';

export const opening: SessionHandlers<'lookup' | 'list' | 'open' | 'fetch' | 'pauseWriting' | 'close'> = {
  async lookup(call) {
    const answer = await call.answerOnDisk();
    for (const kept of answer.findings.kept) call.session.heldFiles.hold(kept);
    return answer.frame();
  },

  async list(call, { cursor, resume }) {
    const { handles } = call.session;
    if (!resume) handles.checkFree(cursor);
    let handle = resume ? call.handle(cursor) : undefined;
    if (handle && !handle.unsent) throw new FsError('EBADF');
    let answer: Answer | undefined;
    try {
      answer = await call.answerOnDisk({ unsent: handle?.unsent });
      for (const kept of answer.findings.kept) handle = handles.add(cursor, kept, OpenFlag.read);
      return answer.frame();
    } finally {
      if (handle) handle.unsent = answer?.findings.unsent;
      if (handle && !handle.unsent) void handles.close(handle);
    }
  },

  async open(call, { handle, flags, readLength, unless }) {
    const { handles } = call.session;
    if (handle !== 0) handles.checkFree(handle);
    if (readLength > LIMITS.readBytes) throw new FsError('EINVAL');
    // Handle 0 is a fetch ahead. No program waits for it, so it does not wait for a lease to be broken.
    const answer = await (handle === 0 ? call.answerOnDisk() : call.whileLeased(() => call.answerOnDisk()));
    const [kept] = answer.findings.kept;
    if (!kept) return answer.frame();
    const file = handle === 0 ? call.adopt(kept) : call.addHandle(handle, kept, flags);
    if (answer.value) return answer.frame();
    call.stepAside();
    const data = await readFromDisk(file, 0, readLength);
    return openReply(await call.describe(file), data, unless);
  },

  async fetch(call) {
    const answer = await call.answerOnDisk();
    if (answer.value) return answer.frame();
    // The pool brings the data into memory side by side, and holds up no disk thread meanwhile.
    const reads = answer.findings.kept.map((kept) =>
      readFromDisk(call.adopt(kept), 0, kept.size ?? 0).then(giveBack),
    );
    call.stepAside();
    await Promise.allSettled(reads);
    return (await call.answerOnDisk({ mayWaitForData: true })).frame();
  },

  /** Reopens a handle read-only, since Linux runs no file that is open for writing. The next write undoes this. */
  async pauseWriting(call, { handle: number }) {
    const handle = call.handle(number);
    while (handle.changing.size > 0 || handle.reopening)
      await Promise.allSettled([...handle.changing, Promise.resolve(handle.reopening)]);
    // The handle stays writable if the file is another user's, or may not be read.
    if (handle.access & OpenFlag.write) await call.reopen(handle, OpenFlag.read).catch(() => undefined);
    return {};
  },

  async close(call, { handle: number }) {
    const { handles, locks } = call.session;
    const handle = handles.find(number);
    if (!handle) return {};
    await locks.onClosing(handle);
    const closed = handles.close(handle);
    // An independent close holds up only requests for the same file, and those should find it closed.
    if (call.incoming.independent) await closed;
    return {};
  },
};
