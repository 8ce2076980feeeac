// Turns the kernel's way to name a file, or to ask for a new one, into the client's.
import type { Place } from '../cache/cache';
import type { Creation } from '../changes/changes';
import type { Caller, Name, NewMode } from '../file-system';
import type { Context } from './context';

export const placeOf = ({ cache }: Context, { directory, name }: Name): Place => ({
  parent: cache.kernel.node(directory),
  name,
});

export const creationBy = ({ ids }: Context, caller: Caller, { mode, umask }: NewMode): Creation => ({
  mode: mode & ~umask,
  unmaskedMode: mode & umask ? mode : undefined,
  owner: ids.ownerFor(caller),
  pid: caller.pid,
});
