// Routes each of the kernel's requests to the handler that translates it.
import { count } from '../../protocol/codec';
import type { Callers } from '../callers/callers';
import type { FileSystem } from '../file-system';
import { Opcode, requests } from './abi';
import { attributeHandlers } from './attribute-handlers';
import { directoryHandlers } from './directory-handlers';
import { fileHandlers } from './file-handlers';
import { lockHandlers } from './lock-handlers';
import { nameHandlers } from './name-handlers';
import type { Handler, KernelRequest } from './request';

const HANDLERS = new Map<number, Handler>(
  Object.entries({
    ...nameHandlers,
    ...directoryHandlers,
    ...attributeHandlers,
    ...fileHandlers,
    ...lockHandlers,
  }).map(([name, handler]) => [Opcode[name as keyof typeof Opcode], handler]),
);

function forgetBatch(fs: FileSystem, request: KernelRequest): void {
  for (let left = request.read(requests.batchForget).total; left > 0; left--) {
    const { id, lookups } = request.read(requests.forget);
    fs.names.forget(id, lookups);
  }
}

export function dispatch(fs: FileSystem, callers: Callers, request: KernelRequest): void {
  // These three take no reply.
  if (request.opcode === Opcode.forget) return fs.names.forget(request.inode, request.read(count));
  if (request.opcode === Opcode.batchForget) return forgetBatch(fs, request);
  if (request.opcode === Opcode.interrupt) return callers.interrupt(request.read(count));
  const handler = HANDLERS.get(request.opcode);
  if (handler) void callers.serve(request, () => handler(fs, request));
  else request.fail('ENOSYS');
}
