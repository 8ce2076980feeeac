// `server` may also give the port and the path, as it does for sshfs: HOST:PORT, HOST:/PATH or HOST:PORT:/PATH.
import { isIP } from 'node:net';
import { ConfigError } from './config-error';
import { shortened } from './mistakes';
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
    const other = given[key];
    if (key in given && (typeof other === 'number' ? String(other) : other) !== value)
      throw new ConfigError(`${place} has the ${key} ${shortened(value)}, and ${key} is set too. Keep one`);
    split[key] = value;
  }
  return split;
}
