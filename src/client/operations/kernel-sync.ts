// Waiting for the kernel, where it knows something that this client does not, or the reverse.
import type { Node } from '../cache/cache';
import type { Context } from './context';

const mayBeMapped = ({ remote }: Context, node: Node): boolean =>
  remote.files.of(node).some((file) => file.canWriteThroughMapping);

/** Sends the server what was stored through mappings, of which only the kernel knows. */
export async function writeOutMappings(context: Context, node: Node): Promise<void> {
  if (!mayBeMapped(context, node)) return;
  context.cache.kernel.dropPages(node);
  await context.drops.whenDropped('inodes');
}

/** The file has no blocks yet, but a mapping may hold data for it. Archivers would take it for one large hole. */
export function mayHideMappedData(context: Context, node: Node): boolean {
  const { blocks, size } = node.attr;
  return node.openCount > 0 && blocks === 0 && size > 0 && mayBeMapped(context, node);
}

/** Returns once the kernel has dropped the attributes, after a change that it knows nothing of. */
export async function makeKernelAskAgain({ cache, drops }: Context, node: Node): Promise<void> {
  cache.kernel.dropAttributes(node);
  await drops.whenDropped('inodes');
}
