// A key file is one line: "netfs-key-1", a space, and 32 random bytes in hexadecimal.
import { randomBytes } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { createFile } from '../platform/durable';
import { cannotRead, ConfigError } from './config-error';
import { quoteForShell } from './shell-quote';
import { decodeText } from './text-encoding';

const VERSION = '1';
const KEY_BYTES = 32;
const LARGEST_FILE = 1024;

/** Throws the errors of `fs`. Never replaces a file or follows a symlink. */
export function writeNewKey(file: string, key: Buffer = randomBytes(KEY_BYTES)): void {
  const line = `netfs-key-${VERSION} ${key.toString('hex')}\n`;
  createFile(file, line, 0o600);
}

function parseKey(file: string, text: string): Buffer {
  const [, version, digits = ''] = /^netfs-key-(\d+)\s+(.*)$/s.exec(text.trim()) ?? [];
  if (version === undefined) {
    throw new ConfigError(
      `${file} is not a NetFS key. Copy the server's key, or make one: netfs keygen FILE`,
    );
  }
  if (version !== VERSION) {
    throw new ConfigError(
      `the key ${file} has format ${version}, which this release cannot read. Upgrade NetFS`,
    );
  }
  // Buffer.from would take other characters for digits, by their low byte.
  if (!/^[0-9a-f]*$/i.test(digits) || digits.length !== 2 * KEY_BYTES) {
    throw new ConfigError(
      `the key ${file} is damaged: expected ${2 * KEY_BYTES} hexadecimal digits. Copy it again`,
    );
  }
  return Buffer.from(digits, 'hex');
}

export function readKey(file: string): Buffer {
  try {
    const stats = statSync(file, { throwIfNoEntry: false });
    if (!stats) {
      throw new ConfigError(
        `the key ${file} does not exist. Copy it from the other side, or make one: netfs keygen ${quoteForShell(file)}`,
      );
    }
    const key = parseKey(
      file,
      stats.isFile() && stats.size <= LARGEST_FILE ? decodeText(readFileSync(file)) : '',
    );
    if (stats.mode & 0o077) {
      const mode = (stats.mode & 0o777).toString(8);
      throw new ConfigError(
        `the key ${file} is open to other users (mode ${mode}). Run: chmod 600 ${quoteForShell(file)}`,
      );
    }
    return key;
  } catch (error) {
    throw cannotRead(`the key ${file}`, error);
  }
}

export function readKeyIfSet(file: string | undefined): Buffer | undefined {
  return file === undefined ? undefined : readKey(file);
}
