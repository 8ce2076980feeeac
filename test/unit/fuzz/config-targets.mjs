// Settings files, keys and invitations.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { isAbsolute, join } from 'node:path';
import { ConfigError } from '../../../dist/config/config-error.js';
import { formatInvitation, parseInvitation } from '../../../dist/config/invitation.js';
import { readKey } from '../../../dist/config/key-file.js';
import { loadSettings, roleOfFile } from '../../../dist/config/load.js';
import { settingsOf } from '../../../dist/config/settings.js';
import { valueOrError } from './outcomes.mjs';

const LONGEST_MISTAKE = 1000;

const asEditorsSave = (text) => [
  Buffer.from(text),
  Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
];

/** The installed sample with every setting in force, and without its comments, in which damage would be idle. */
function everySetting(role) {
  const sample = readFileSync(new URL(`../../../etc/${role}.toml`, import.meta.url), 'utf8');
  return sample.match(/(?<=^#?)\w+ = .*\n/gm);
}

function checkSettings(role, file, input) {
  writeFileSync(file, input);
  valueOrError(ConfigError, () => roleOfFile(file));
  const { value, error } = valueOrError(ConfigError, () => loadSettings(role, { file, flags: {} }));
  if (error) {
    assert.ok(error.mistakes.length > 0);
    for (const mistake of error.mistakes) {
      assert.ok(mistake.includes(file) && mistake.length < LONGEST_MISTAKE, mistake.slice(0, 2000));
    }
    return 'refused';
  }
  assert.ok(Number.isInteger(value.port) && value.port > 0 && value.port < 65536);
  for (const [key, { form }] of settingsOf(role)) {
    if (form === 'path' && key in value) assert.ok(isAbsolute(value[key]) && !value[key].includes('\0'), key);
  }
  const text = input.toString('latin1').replaceAll('\0', '');
  if (role === 'server' && (value.readWrite || value.insecure))
    assert.match(text, /(readWrite|insecure) = true/);
  return 'accepted';
}

export function settingsFile({ dir, role }) {
  const lines = everySetting(role);
  const needed = lines.filter((line) => /^(root|server|mountPoint) /.test(line)).join('');
  return {
    samples: [
      ...asEditorsSave(lines.join('')),
      ...lines.filter((line) => !needed.includes(line)).map((line) => Buffer.from(needed + line)),
    ],
    check(input, { intact }) {
      const outcome = checkSettings(role, join(dir, 'settings.toml'), input);
      if (intact) assert.equal(outcome, 'accepted');
      return outcome;
    },
  };
}

/** What chance would not find: values that are deep, long or of an odd type, within the largest file that is read. */
export function oddSettingsFile({ dir }) {
  const texts = [
    `fallback = ${'['.repeat(50_000)}`,
    `fallback = ${'{a='.repeat(50_000)}`,
    `fallback${'.a'.repeat(50_000)} = 1`,
    `[fallback${'.a'.repeat(50_000)}]`,
    `[${'a'.repeat(200_000)}]`,
    `${'a'.repeat(200_000)} = 1`,
    `server = ${' '.repeat(200_000)}x x`,
    `server = ${'1'.repeat(200_000)}x`,
    `server ${'= '.repeat(100_000)}`,
    `server = "pi:/${'a'.repeat(200_000)}"\npath = "b"`,
    'server = "pi:1"\nport = [{ toString = 1 }]',
    `server = "pi"\nfallback = [${'"x y",'.repeat(5000)}]`,
    `server = "pi"${'\r'.repeat(200_000)}\nport = 0`,
  ];
  return {
    samples: texts.map((text) => Buffer.from(`mountPoint = "/mnt"\n${text}`)),
    check: (input) => checkSettings('client', join(dir, 'settings.toml'), input),
  };
}

const assertKeepsSecret = ({ message }, secret) =>
  assert.ok(!secret.match(/.{12}/g).some((part) => message.includes(part)), message);

export function keyFile({ dir, random }) {
  const [file, digits] = [join(dir, 'key'), random.bytes(32).toString('hex')];
  return {
    samples: asEditorsSave(`netfs-key-1 ${digits}\n`),
    check(input, { intact }) {
      writeFileSync(file, input, { mode: 0o600 });
      const { value, error } = valueOrError(ConfigError, () => readKey(file));
      if (intact) assert.equal(value.toString('hex'), digits);
      if (error) {
        assert.ok(error.message.includes(file), error.message);
        assertKeepsSecret(error, digits);
        return 'refused';
      }
      const written = input.toString('latin1').replaceAll('\0', '').toLowerCase();
      assert.ok(value.length === 32 && written.includes(value.toString('hex')));
      return 'accepted';
    },
  };
}

export function invitation({ random }) {
  const secret = random.bytes(16);
  const invitations = [['pi.local'], ['192.0.2.7', '2001:db8::7', 'küche.example']].map((addresses) => ({
    addresses,
    port: 5555,
    secret,
  }));
  return {
    samples: invitations.map((each) => Buffer.from(formatInvitation(each))),
    check(input, { index, intact }) {
      const { value, error } = valueOrError(ConfigError, () => parseInvitation(input.toString()));
      if (intact) assert.deepEqual(value, invitations[index]);
      if (error) {
        assertKeepsSecret(error, secret.toString('hex'));
        return 'refused';
      }
      assert.ok(value.secret.length === 16 && input.includes(value.secret.toString('hex')));
      assert.ok(value.port > 0 && value.port < 65536);
      // They go into a settings file and onto a terminal.
      for (const address of value.addresses) assert.match(address, /^[\p{L}\p{N}_:][\p{L}\p{N}_.:%-]*$/u);
      assert.deepEqual(parseInvitation(formatInvitation(value)), value);
      return 'accepted';
    },
  };
}
