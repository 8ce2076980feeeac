// The requests of the helper that replays changes for file watchers. The responder answers them, and this
// file has no way to the file system: whatever the helper asks, nothing changes.
import { FsError } from '../../protocol/errors';
import { COMMAND_XATTR, type Responder, WRITE_OPEN_XATTR } from '../replaying';
import { OpenReplyFlag, Opcode, byOpcode, replies, requests } from './abi';
import { writeAttributes } from './encoding';
import type { KernelRequest } from './request';

type ResponderHandler = (responder: Responder, request: KernelRequest) => unknown;

function getattr(responder: Responder, request: KernelRequest): void {
  const shown = responder.attributes(request, request.inode);
  request.reply((writer) => writeAttributes(writer, shown));
}

const make =
  (nameIn: (request: KernelRequest) => { name: string }): ResponderHandler =>
  (responder, request) =>
    responder.make(request, request.child(nameIn(request).name), request.replyWithName);

function remove(responder: Responder, request: KernelRequest): void {
  responder.acceptRemoval([request.child(request.read(requests.name))]);
  request.reply();
}

const HANDLERS = byOpcode<ResponderHandler>({
  lookup: (responder, request) =>
    request.lookedUp && responder.lookup(request, request.lookedUp, request.replyWithName),
  getattr,
  mknod: make((request) => request.read(requests.mknod)),
  mkdir: make((request) => request.read(requests.mkdir)),
  symlink: make((request) => request.read(requests.symlink)),
  unlink: remove,
  rmdir: remove,
  flush: (_, request) => request.reply(),
  release: (_, request) => request.reply(),

  setattr(responder, request) {
    getattr(responder, request);
    responder.markReplayed();
  },

  open(responder, request) {
    request.replyWith(replies.open, { fh: responder.handle, flags: OpenReplyFlag.keepCache, pad: 0 });
    responder.markReplayed();
  },

  rename(responder, request) {
    const { newDir, name, newName } = request.read(requests.rename);
    responder.acceptRemoval([request.child(name), { directory: newDir, name: newName }]);
    request.reply();
  },

  async getxattr(responder, request) {
    const { name } = request.read(requests.getxattr);
    if (name === WRITE_OPEN_XATTR) {
      responder.admitWriteOpen(request.inode);
      request.reply();
      return;
    }
    // Not ENODATA, which the kernel would cache for everybody as the file having no ACL.
    if (name !== COMMAND_XATTR) throw new FsError('EACCES');
    request.reply(undefined, await responder.nextCommand());
  },
});

/** A release is recognized by its handle, since the kernel sends it in the background with no pid. */
export const isForResponder = (responder: Responder, request: KernelRequest): boolean =>
  request.opcode === Opcode.release
    ? request.peek(requests.release).fh === responder.handle
    : responder.isHelper(request.pid);

export async function answerFromResponder(responder: Responder, request: KernelRequest): Promise<void> {
  try {
    const handler = HANDLERS.get(request.opcode);
    if (!handler) throw new FsError('EPERM');
    await handler(responder, request);
  } catch (error) {
    request.fail(error instanceof FsError ? error.code : 'EIO');
  }
}
