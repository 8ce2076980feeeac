import { cosmiconfigSync } from 'cosmiconfig';
import { readFileSync, statSync } from 'node:fs';
import { extname } from 'node:path';
import { isMainThread } from 'node:worker_threads';
import { parse, TomlError } from 'smol-toml';
import { cannotRead, ConfigError } from './config-error';
import { decodeText, UNKNOWN_CHARACTER } from './text-encoding';

export type Table = Record<string, unknown>;

const LARGEST_FILE = 1024 * 1024;
const DEEPEST_VALUE = 32;

/** Slips that TOML's own errors explain badly, by the look of the faulty line. */
const SYNTAX_HINTS: [RegExp, string][] = [
  [new RegExp(UNKNOWN_CHARACTER), 'the file is not UTF-8. Save it as UTF-8'],
  [/\0/, 'the file is not text in UTF-8 or UTF-16. Save it as UTF-8'],
  [/[“”‘’]/, 'use straight quotes (") in place of curly ones'],
  [/[\u00a0\u200b\u202f\ufeff]/, 'it holds an invisible or no-break space. Type the line again'],
  [/^\s*(;|\/\/)/, 'a comment starts with #'],
  [/^\s*[\w-]+\s*(:|\s[^=\s]|$)/, 'write a setting as key = value'],
  [/=\s*(#|$)/, 'the value is missing'],
  [/=\s*(True|TRUE|False|FALSE|[Yy]es|[Nn]o|[Oo]n|[Oo]ff)\s*(#|$)/, 'write true or false, in lower case'],
  [/=\s*"[^"]*\\/, "put text that holds a backslash in 'single quotes'"],
  [/=\s*(?!true|false|[\d.]+\s*$)[^\s"'[{]/, 'put text in "quotes"'],
];

function syntaxError(file: string, text: string, error: TomlError): ConfigError {
  const line = text.split('\n')[error.line - 1] ?? '';
  const reason = error.message.replace(/^Invalid TOML document: /, '').split('\n')[0];
  const hint = reason?.includes('redefine')
    ? 'this key is set twice. Keep one'
    : (SYNTAX_HINTS.find(([pattern]) => pattern.test(line))?.[1] ?? reason);
  // A key file given in place of the settings must not end up in a log.
  const shown = line
    .trim()
    .replace(/(netfs-key-).*/, '$1...')
    .slice(0, 60);
  return new ConfigError(`${file}, line ${error.line} (${shown}): ${hint}`);
}

/** The parser limits brackets, but not the dots in a key. Whatever walks such a value would overflow the stack. */
function isNestedBeyond(levels: number, value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return levels === 0 || Object.values(value).some((inner) => isNestedBeyond(levels - 1, inner));
}

/** `file` is for messages. */
export function parseToml(file: string, content: Buffer): Table {
  const text = decodeText(content);
  try {
    const table = parse(text);
    if (isNestedBeyond(DEEPEST_VALUE, table))
      throw new ConfigError(`${file} nests its values too deeply. Write each setting as key = value`);
    return table;
  } catch (error) {
    throw error instanceof TomlError ? syntaxError(file, text, error) : error;
  }
}

/** Reads an absolute path as TOML, whatever its extension. Leaves the process in `/`. */
export function readTomlFile(file: string): Table {
  try {
    const stats = statSync(file);
    if (!stats.isFile() || stats.size > LARGEST_FILE) {
      throw new ConfigError(`${file} is not a settings file: expected a TOML file of at most 1 MiB`);
    }
    // cosmiconfig would run a .config/config.js that it finds in the working directory.
    // A thread cannot chdir, but settings are read on a thread only by a client that is already in `/`.
    if (isMainThread) process.chdir('/');
    // cosmiconfig offers the content as UTF-8 only. The table is wrapped, so that it gives no key a meaning of its own.
    const loaders = { [extname(file) || 'noExt']: () => ({ table: parseToml(file, readFileSync(file)) }) };
    const result = cosmiconfigSync('netfs', { loaders, packageProp: [], cache: false }).load(file);
    return (result?.config as { table: Table } | undefined)?.table ?? {};
  } catch (error) {
    throw cannotRead(file, error);
  }
}
