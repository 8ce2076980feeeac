// The opens with which the kernel executes a program. They must not overlap the watch helper's open for writing.
import { OpenFlag } from '../../protocol/structs';
import type { Runs } from '../replaying';
import { FOR_EXECUTION, Opcode, replies, requests } from './abi';
import { openReply } from './file-handlers';
import type { Handler, KernelRequest } from './request';

export const startsRun = (request: KernelRequest): boolean =>
  request.opcode === Opcode.open && (request.peek(requests.open).flags & FOR_EXECUTION) !== 0;

export const endsRun = (request: KernelRequest): boolean =>
  request.opcode === Opcode.release && (request.peek(requests.release).flags & FOR_EXECUTION) !== 0;

/** The kernel checks for writers only after the reply, so delaying the reply is enough. */
export const openToRun =
  (runs: Runs): Handler =>
  async (fs, request) => {
    let isOpen = false;
    await runs.begin(request.inode);
    try {
      await fs.files.open(request, request.inode, OpenFlag.read, (opened) => {
        isOpen = request.replyWith(replies.open, openReply(opened));
        return isOpen;
      });
    } finally {
      if (!isOpen) runs.end(request.inode);
    }
  };
