// The requests of the helper that acts out changes for file watchers. They are answered from the stage, and this
// file has no way to the file system: whatever the helper asks, nothing changes.
import { FsError } from '../../protocol/errors';
import { CUE_XATTR, type Stage, WRITE_OPEN_XATTR } from '../acting';
import { OpenReplyFlag, Opcode, byOpcode, replies, requests } from './abi';
import { writeAttributes } from './encoding';
import type { KernelRequest } from './request';

type StageHandler = (stage: Stage, request: KernelRequest) => unknown;

function getattr(stage: Stage, request: KernelRequest): void {
  const shown = stage.attributes(request, request.inode);
  request.reply((writer) => writeAttributes(writer, shown));
}

const make =
  (nameIn: (request: KernelRequest) => { name: string }): StageHandler =>
  (stage, request) =>
    stage.make(request, request.child(nameIn(request).name), request.replyWithName);

function remove(stage: Stage, request: KernelRequest): void {
  stage.takeNames([request.child(request.read(requests.name))]);
  request.reply();
}

const HANDLERS = byOpcode<StageHandler>({
  lookup: (stage, request) =>
    request.lookedUp && stage.lookup(request, request.lookedUp, request.replyWithName),
  getattr,
  mknod: make((request) => request.read(requests.mknod)),
  mkdir: make((request) => request.read(requests.mkdir)),
  symlink: make((request) => request.read(requests.symlink)),
  unlink: remove,
  rmdir: remove,
  flush: (_, request) => request.reply(),
  release: (_, request) => request.reply(),

  setattr(stage, request) {
    getattr(stage, request);
    stage.touch();
  },

  open(stage, request) {
    request.replyWith(replies.open, { fh: stage.handle, flags: OpenReplyFlag.keepCache, pad: 0 });
    stage.touch();
  },

  rename(stage, request) {
    const { newDir, name, newName } = request.read(requests.rename);
    stage.takeNames([request.child(name), { directory: newDir, name: newName }]);
    request.reply();
  },

  async getxattr(stage, request) {
    const { name } = request.read(requests.getxattr);
    if (name === WRITE_OPEN_XATTR) {
      stage.admitWriteOpen(request.inode);
      request.reply();
      return;
    }
    // The kernel would remember "there is none" as the file's ACL, for everybody.
    if (name !== CUE_XATTR) throw new FsError('EACCES');
    request.reply(undefined, await stage.nextCue());
  },
});

/** The kernel releases a file in the background, on behalf of no process. */
export const isForStage = (stage: Stage, request: KernelRequest): boolean =>
  request.opcode === Opcode.release
    ? request.peek(requests.release).fh === stage.handle
    : stage.isHelper(request.pid);

export async function answerFromStage(stage: Stage, request: KernelRequest): Promise<void> {
  try {
    const handler = HANDLERS.get(request.opcode);
    if (!handler) throw new FsError('EPERM');
    await handler(stage, request);
  } catch (error) {
    request.fail(error instanceof FsError ? error.code : 'EIO');
  }
}
