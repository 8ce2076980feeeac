// Merges a file and flags into checked settings.
import { existsSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { ConfigError } from './config-error';
import { SYSTEM_SETTINGS, absolutePath, startsAtHome } from './locations';
import { isSection, missingValue, unknownEncoding, unknownKey, wrongValue } from './mistakes';
import { flagOf, SCHEMAS, settingsOf, type Role, type Settings } from './settings';
import { splitSource } from './source';
import { UNKNOWN_CHARACTER } from './text-encoding';
import type { Table } from './toml-file';

export interface SettingSources {
  /** An absolute path. */
  file: string | undefined;
  /** The command line's values, by key. They win over the file. */
  flags: Table;
}

const PRIVATE_TO_THE_PROCESS = new Set(['cacheDir', 'stateDir']);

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

/** Where root runs the file for `user`, as a unit does, `~` is that user's home. */
function pathIn(file: string, key: string, value: string, user: unknown): string {
  const own = absolutePath(value, dirname(file));
  const isRunByRoot = process.geteuid?.() === 0 || dirname(file) === SYSTEM_SETTINGS;
  if (!startsAtHome(value) || !isRunByRoot || user === undefined || PRIVATE_TO_THE_PROCESS.has(key))
    return own;
  // Earlier releases took root's home. An export or a key that is there must not be swapped for another.
  if (key !== 'mountPoint' && existsSync(own)) return own;
  const { findAccount } = require('../platform/accounts') as typeof import('../platform/accounts');
  return absolutePath(value, undefined, findAccount(user as string | number).home);
}

/** With `table`, the file is taken to hold that. */
export function loadSettings<R extends Role>(
  role: R,
  { file, flags }: SettingSources,
  table: Table = file === undefined ? {} : readTable(file),
): Settings<R> {
  const mistakes = file === undefined ? [] : keyMistakes(role, file, table);
  if (mistakes.length > 0) throw new ConfigError(...mistakes);

  const given =
    role === 'client'
      ? { ...splitSource(table, `${file}: server`), ...splitSource(flags, '--server') }
      : { ...table, ...flags };
  const result = SCHEMAS[role].safeParse(given);
  const wrongKeys = new Set(result.error?.issues.map((issue) => issue.path[0]));
  const settings: Table = result.data ?? {};
  for (const [key, facts] of settingsOf(role)) {
    const isFromSource = !(key in table) && key in given;
    const origin = key in flags || (isFromSource && 'server' in flags) ? undefined : file;
    const value = settings[key];
    if (wrongKeys.has(key)) {
      const place = origin === undefined ? flagOf(key) : `${origin}: ${key}`;
      mistakes.push(key in given ? wrongValue(place, facts, given[key]) : missingValue(file, key, facts));
    } else if (facts.form === 'path' && typeof value === 'string') {
      settings[key] = origin === undefined ? absolutePath(value) : pathIn(origin, key, value, settings.user);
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
