// Routes each of the kernel's requests to the handler that translates it.
import { count } from '../../protocol/codec';
import type { Responder } from '../replaying';
import type { Callers } from '../callers/callers';
import type { FileSystem } from '../file-system';
import { Opcode, byOpcode, requests } from './abi';
import { attributeHandlers } from './attribute-handlers';
import { directoryHandlers } from './directory-handlers';
import { fileHandlers } from './file-handlers';
import { lockHandlers } from './lock-handlers';
import { nameHandlers } from './name-handlers';
import type { Handler, KernelRequest } from './request';
import { endsRun, openToRun, startsRun } from './run-handlers';
import { answerFromResponder, isForResponder } from './replay-handlers';

const HANDLERS = byOpcode<Handler>({
  ...nameHandlers,
  ...directoryHandlers,
  ...attributeHandlers,
  ...fileHandlers,
  ...lockHandlers,
});

/** Where requests go. Without `watchEvents` there is no responder. */
export interface Servers {
  fs: FileSystem;
  callers: Callers;
  responder: Responder | undefined;
}

function forgetBatch(fs: FileSystem, request: KernelRequest): void {
  for (let left = request.read(requests.batchForget).total; left > 0; left--) {
    const { id, lookups } = request.read(requests.forget);
    fs.names.forget(id, lookups);
  }
}

export function dispatch({ fs, callers, responder }: Servers, request: KernelRequest): void {
  // These three take no reply.
  if (request.opcode === Opcode.forget) return fs.names.forget(request.inode, request.read(count));
  if (request.opcode === Opcode.batchForget) return forgetBatch(fs, request);
  if (request.opcode === Opcode.interrupt) return callers.interrupt(request.read(count));
  if (responder && isForResponder(responder, request)) {
    void answerFromResponder(responder, request);
    return;
  }
  const opens = request.opcode === Opcode.open || request.opcode === Opcode.opendir;
  responder?.onProgramCall(request.pid, opens ? request.inode : undefined);
  if (responder && endsRun(request)) responder.runs.end(request.inode);
  const handler = responder && startsRun(request) ? openToRun(responder.runs) : HANDLERS.get(request.opcode);
  if (handler) callers.serve(request, () => handler(fs, request));
  else request.fail('ENOSYS');
}
