// The words for each kind of mistake in settings.
import { nearest } from './nearest';
import { flagOf, settingsOf, type Role, type SettingFacts } from './settings';

/** Names that other programs use, too far from ours for spelling to find. */
const SYNONYMS: Record<string, string> = {
  host: 'server',
  hostname: 'server',
  address: 'server',
  path: 'root',
  dir: 'root',
  directory: 'root',
  export: 'root',
  bind: 'listen',
  writable: 'readWrite',
  rw: 'readWrite',
};

export const shortened = (text: string): string => (text.length > 60 ? `${text.slice(0, 57)}...` : text);

const shown = (value: unknown): string =>
  shortened(typeof value === 'number' ? String(value) : JSON.stringify(value));

export function unknownKey(role: Role, file: string, key: string, value: unknown): string {
  if (isSection(value))
    return `${file}: remove the line [${shortened(key)}]. Settings go at the top, in no section`;
  const keys = [...settingsOf(role).keys()];
  const otherRole = role === 'server' ? 'client' : 'server';
  const suggestion = keys.find((known) => known === SYNONYMS[key.toLowerCase()]) ?? nearest(key, keys);
  let advice = `The keys are ${keys.join(', ')}`;
  if (settingsOf(otherRole).has(key) && !keys.includes(SYNONYMS[key] ?? ''))
    advice = `It is a setting of the ${otherRole}, not of the ${role}`;
  else if (suggestion) advice = `Did you mean "${suggestion}"?`;
  return `${file}: unknown key ${shown(key)}. ${advice}`;
}

export function isSection(value: unknown): boolean {
  return typeof value === 'object' && value !== null && !Array.isArray(value) && !(value instanceof Date);
}

export function wrongValue(place: string, facts: SettingFacts, value: unknown): string {
  return `${place} must be ${facts.expected}, not ${shown(value)}`;
}

export function missingValue(file: string | undefined, key: string, facts: SettingFacts): string {
  return file === undefined
    ? `${facts.help} is missing. Give ${facts.form === 'path' ? 'it as an argument' : `${flagOf(key)}=${facts.placeholder.toUpperCase()}`}; --help has examples`
    : `${file}: ${key} is missing. Add ${key} = "..." with ${facts.help}`;
}

export function unknownEncoding(file: string, key: string, value: unknown): string {
  return `${file}: ${key} = ${shown(value)} is not UTF-8 (Windows-1252, perhaps). Save the file as UTF-8`;
}
