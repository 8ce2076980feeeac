// Turns what was typed on a command line into the values that a settings file should hold.
import { parse } from 'smol-toml';
import type { z } from 'zod';
import { ConfigError } from './config-error';
import { absolutePath } from './locations';
import { shortened, unknownKey, wrongValue } from './mistakes';
import { type Role, SCHEMAS, settingsOf } from './settings';
import { splitSource } from './source';
import type { Table } from './toml-file';

/** A list or a string may be written as in the file. Anything else is text, as in a flag. */
function valueOf(text: string): unknown {
  try {
    return /^["'[]/.test(text) && !text.includes('\n') ? parse(`value = ${text}`).value : text;
  } catch {
    return text;
  }
}

/** For arguments of the form KEY=VALUE. An empty value is undefined, which brings the default back. */
export function parseAssignments(assignments: string[]): Table {
  const given = new Map<string, unknown>();
  for (const assignment of assignments) {
    const [, key, text = ''] = /^([^=]+)=(.*)$/s.exec(assignment) ?? [];
    if (key === undefined)
      throw new ConfigError(
        `${shortened(assignment)} is no setting. Write KEY=VALUE, such as readWrite=true`,
      );
    if (given.has(key)) throw new ConfigError(`${shortened(key)} is given twice. Keep one`);
    given.set(key, text === '' ? undefined : valueOf(text));
  }
  return Object.fromEntries(given);
}

function itemOf(item: unknown): string {
  if (typeof item === 'string') return item.trim();
  const { server, client } = item as { server: number; client: number };
  return `${server}:${client}`;
}

export interface Origin {
  file: string;
  /** What to call a key in a message. */
  nameOf: (key: string) => string;
  /** Where `~` leads, if not to this account's home. */
  home: string | undefined;
}

/** Throws a ConfigError for an unknown key or a wrong value. */
export function storedValues(role: Role, given: Table, { file, nameOf, home }: Origin): Table {
  const schemas: Record<string, z.ZodType | undefined> = SCHEMAS[role].shape;
  const stored = ([key, value]: [string, unknown]): unknown => {
    const facts = settingsOf(role).get(key);
    if (!facts) throw new ConfigError(unknownKey(role, file, key, ''));
    if (value === undefined) return undefined;
    const { success, data } = schemas[key]?.safeParse(value) ?? {};
    if (!success) throw new ConfigError(wrongValue(nameOf(key), facts, value));
    if (facts.form === 'path') return absolutePath(data as string, undefined, home);
    if (facts.form === 'list')
      return (Array.isArray(value) ? value : (value as string).split(',')).map(itemOf);
    // A size keeps its unit.
    return typeof data === 'number' && data !== Number(value) ? value : data;
  };
  const split = role === 'client' ? splitSource(given, nameOf('server')) : given;
  return Object.fromEntries(Object.entries(split).map((entry) => [entry[0], stored(entry)]));
}
