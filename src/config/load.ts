// Merges a file and flags into checked settings.
import { basename, dirname } from 'node:path';
import { ConfigError } from './config-error';
import { absolutePath } from './locations';
import { isSection, missingValue, unknownEncoding, unknownKey, wrongValue } from './mistakes';
import { flagOf, SCHEMAS, settingsOf, type Role, type Settings } from './settings';
import { UNKNOWN_CHARACTER } from './text-encoding';
import type { Table } from './toml-file';

export interface SettingSources {
  /** An absolute path. */
  file: string | undefined;
  /** By key. They win over the file. */
  flags: Table;
}

function readTable(file: string): Table {
  // A command that is given only flags starts sooner without cosmiconfig.
  return (require('./toml-file') as typeof import('./toml-file')).readTomlFile(file);
}

function keyMistakes(role: Role, file: string, table: Table): string[] {
  const settings = settingsOf(role);
  return Object.entries(table).flatMap(([key, value]) => {
    const facts = settings.get(key);
    if (!facts || (isSection(value) && facts.form !== 'list')) return unknownKey(role, file, key, value);
    return JSON.stringify(value).includes(UNKNOWN_CHARACTER) ? unknownEncoding(file, key, value) : [];
  });
}

export function loadSettings<R extends Role>(role: R, { file, flags }: SettingSources): Settings<R> {
  const table = file === undefined ? {} : readTable(file);
  const mistakes = file === undefined ? [] : keyMistakes(role, file, table);
  if (mistakes.length > 0) throw new ConfigError(...mistakes);

  const given = { ...table, ...flags };
  const result = SCHEMAS[role].safeParse(given);
  const wrongKeys = new Set(result.error?.issues.map((issue) => issue.path[0]));
  const settings: Table = result.data ?? {};
  for (const [key, facts] of settingsOf(role)) {
    const origin = key in flags ? undefined : file;
    const value = settings[key];
    if (wrongKeys.has(key)) {
      const place = origin === undefined ? flagOf(key) : `${origin}: ${key}`;
      mistakes.push(key in given ? wrongValue(place, facts, given[key]) : missingValue(file, key, facts));
    } else if (facts.form === 'path' && typeof value === 'string') {
      settings[key] = absolutePath(value, origin && dirname(origin));
    }
  }
  if (!result.success) throw new ConfigError(...mistakes);
  if (settings.writeBack === true && settings.consistency === 'strict')
    throw new ConfigError(
      `${file === undefined ? '' : `${file}: `}writeBack cannot keep what consistency = "strict" promises: choose one of them`,
    );
  return settings as Settings<R>;
}

/** Tells whose settings a file holds: by its name or, failing that, by its keys. */
export function roleOfFile(file: string): Role {
  const name = basename(file, '.toml');
  if (name === 'server' || name === 'client') return name;
  const keys = Object.keys(readTable(file));
  const knownTo = (role: Role) => keys.filter((key) => settingsOf(role).has(key)).length;
  return knownTo('client') > knownTo('server') ? 'client' : 'server';
}
