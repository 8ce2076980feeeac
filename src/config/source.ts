// `server` may also give the port and the path, as it does for sshfs: HOST:PORT, HOST:/PATH or HOST:PORT:/PATH.
import { isIP } from 'node:net';
import { ConfigError } from './config-error';
import type { Table } from './toml-file';

const SOURCE = /^(\[[^\]]+\]|[^:/[\]]+)(?::(\d+)(?=$|[:/]))?(?::?(\/.*)|:([^:]*))?$/s;

/** Gives `port` and `path` keys of their own. `place` is for messages. */
export function splitSource(given: Table, place: string): Table {
  const source = typeof given.server === 'string' ? given.server.trim() : '';
  const match = source.includes(':') && !isIP(source) && !source.includes('://') ? SOURCE.exec(source) : null;
  if (/^[^:/]*@/.test(source))
    throw new ConfigError(
      `${place} takes no user name, since the server chooses its account. Drop the part up to @`,
    );
  if (!match) return given;
  const [, server, port, fromRoot, relative] = match;
  const split: Table = { ...given, server };
  for (const [key, value] of Object.entries({ port, path: fromRoot ?? relative })) {
    if (!value) continue;
    if (key in given && String(given[key]) !== value)
      throw new ConfigError(`${place} has the ${key} ${value}, and ${key} is set too. Keep one`);
    split[key] = value;
  }
  return split;
}
