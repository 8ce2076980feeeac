import assert from 'node:assert/strict';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { availableParallelism, homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { describe, test } from 'node:test';
import { checkout, tempDir } from '../../support/index.mjs';
import { assertFailure, tool, writeTempFile } from './helpers.mjs';

const require = createRequire(import.meta.url);
const { loadSettings } = require('../../../dist/config/load.js');
const { flagOf, settingsOf } = require('../../../dist/config/settings.js');

const load = (t, role, content, flags = {}) =>
  loadSettings(role, { file: writeTempFile(t, `${role}.toml`, content), flags });

const CLIENT = 'server = "pi"\nmountPoint = "/mnt"\n';

test('the defaults are the documented ones', (t) => {
  assert.deepEqual(load(t, 'server', 'root = "/srv"'), {
    root: '/srv',
    port: 5555,
    listen: [],
    readWrite: false,
    insecure: false,
    workers: availableParallelism(),
    logLevel: 'info',
  });
  assert.deepEqual(load(t, 'client', CLIENT), {
    server: 'pi',
    port: 5555,
    fallback: [],
    mountPoint: '/mnt',
    readWrite: true,
    idMap: 'user',
    uidMap: [],
    gidMap: [],
    allowOther: false,
    containSymlinks: false,
    timeout: 30,
    consistency: 'cached',
    cacheSize: 128 * 2 ** 20,
    diskCacheSize: 2 ** 31,
    compression: 'auto',
    offlineReads: false,
    writeBack: false,
    watchEvents: true,
    logLevel: 'info',
  });
});

describe('a file as people save it', () => {
  const text = '# Café\nroot = "/srv/share"\nport = 5556\nreadWrite = true\n';
  const utf16be = (content) => Buffer.from(content, 'utf16le').swap16();
  const forms = {
    'UTF-8 with a byte-order mark': `\ufeff${text}`,
    'UTF-16LE': Buffer.from(`\ufeff${text}`, 'utf16le'),
    'UTF-16BE': utf16be(`\ufeff${text}`),
    'UTF-16LE without a mark': Buffer.from(text, 'utf16le'),
    'UTF-16BE without a mark': utf16be(text),
    'Windows-1252 in a comment': Buffer.from(text, 'latin1'),
    CRLF: text.replaceAll('\n', '\r\n'),
    CR: text.replaceAll('\n', '\r'),
    'a quoted number and switch': text.replace('5556', '"5556"').replace('true', '"true"'),
  };
  for (const [name, content] of Object.entries(forms)) {
    test(name, (t) => {
      const { root, port, readWrite } = load(t, 'server', content);
      assert.deepEqual({ root, port, readWrite }, { root: '/srv/share', port: 5556, readWrite: true });
    });
  }
});

describe('values', () => {
  const pair = { server: 1001, client: 1500 };
  const cases = [
    ['readWrite = "false"', false],
    ['cacheSize = "1.5 GiB"', 1.5 * 2 ** 30],
    ['cacheSize = "64M"', 64 * 2 ** 20],
    ['cacheSize = "64MB"', 64e6],
    ['cacheSize = 2097152', 2 ** 21],
    ['timeout = "0.5"', 0.5],
    ['user = "1000"', 1000],
    ['user = "pi"', 'pi'],
    ['logLevel = "DEBUG"', 'debug'],
    ['uidMap = [{ server = 1001, client = 1500 }]', [pair]],
    ['gidMap = "1001:1500"', [pair]],
    ['keyFile = "~/netfs.key"', join(homedir(), 'netfs.key')],
  ];
  for (const [line, expected] of cases) {
    test(line, (t) => assert.deepEqual(load(t, 'client', CLIENT + line)[line.split(' ')[0]], expected));
  }
});

describe('a mistake names the file, the place and the cure', () => {
  const cases = [
    ['server', 'root = "/a"\nread_write = true', /unknown key "read_write"\. Did you mean "readWrite"\?/],
    ['server', 'root = "/a"\nprot = 1', /unknown key "prot"\. Did you mean "port"\?/],
    ['server', 'root = "/a"\nzebra = 1', /unknown key "zebra"\. The keys are root, port/],
    ['server', 'root = "/a"\nmountPoint = "/b"', /setting of the client, not of the server/],
    ['server', '"$import" = "/etc/other.toml"', /unknown key "\$import"/],
    ['server', '[server]\nroot = "/a"', /remove the line \[server\]/],
    ['client', '[server]\nport = 1', /remove the line \[server\]/],
    ['client', 'host = "pi"', /Did you mean "server"\?/],
    ['server', '', /root is missing/],
    ['server', 'root = "/a"\nport = 70000', /port must be a whole number from 1 to 65535, not 70000/],
    ['server', 'root = "/a"\nport = ""', /port must be a whole number/],
    ['server', 'root = "/a"\nreadWrite = "maybe"', /readWrite must be true or false, not "maybe"/],
    ['server', 'root = "/a"\nreadWrite = True', /line 2 \(readWrite = True\): write true or false/],
    ['server', 'root = "/a"\nallow = ["10.0.0.0/33"]', /allow must be a list of one or more IP/],
    ['server', 'root = "/a"\nallow = []', /allow must be a list of one or more IP/],
    ['server', 'root = /a', /line 1 \(root = \/a\): put text in "quotes"/],
    ['server', 'root = “/a”', /line 1 .*straight quotes/],
    ['server', 'root: "/a"', /line 1 .*key = value/],
    ['server', 'root = "/a"\nroot = "/b"', /line 2 .*set twice/],
    ['server', Buffer.from('root = "/café"', 'latin1'), /root = .* is not UTF-8/],
    ['client', 'server = "my pi"\nmountPoint = "/m"', /server must be a host name/],
    ['client', `${CLIENT}cacheSize = 128`, /cacheSize must be a size/],
    ['client', `${CLIENT}timeout = 0`, /timeout must be a number of seconds above 0/],
    ['client', `${CLIENT}uidMap = ["1:2", "1:3"]`, /uidMap must be .* no id twice/],
  ];
  for (const [role, content, pattern] of cases) {
    test(JSON.stringify(String(content)), (t) => {
      assert.throws(() => load(t, role, content), { message: pattern });
      assert.throws(() => load(t, role, content), { message: new RegExp(`^/.*/${role}\\.toml[:,] [^\n]*$`) });
    });
  }
});

test('flags win over the file, and a wrong flag is named as a flag', (t) => {
  const content = 'root = "/a"\nport = 1\nreadWrite = true';
  const { port, readWrite } = load(t, 'server', content, { port: '2', readWrite: false });
  assert.deepEqual([port, readWrite], [2, false]);
  assert.throws(() => load(t, 'server', content, { logLevel: 'loud' }), { message: /^--log-level must be/ });
});

test("a relative path starts at the file's directory", (t) => {
  const file = writeTempFile(t, 'server.toml', 'root = "share"');
  assert.equal(loadSettings('server', { file, flags: {} }).root, join(dirname(file), 'share'));
});

test('settings are never run as code, and nothing is taken from the working directory', async (t) => {
  const cwd = tempDir(t);
  mkdirSync(join(cwd, '.config'));
  const script = `require('fs').writeFileSync(${JSON.stringify(join(cwd, 'ran'))}, '');`;
  writeFileSync(join(cwd, '.config/config.js'), script);
  writeFileSync(join(cwd, 'settings.js'), script);
  writeFileSync(join(cwd, 'package.toml'), 'root = "/"');
  assertFailure(await tool(['check', 'settings.js'], { cwd }), 2, /settings\.js, line 1/);
  assert.equal((await tool(['check', 'package.toml'], { cwd })).status, 0);
  assert.ok(!readdirSync(cwd).includes('ran'));
});

for (const role of ['server', 'client']) {
  test(`every ${role} setting is in the sample file, the man page and the manual`, (t) => {
    const read = (path) => readFileSync(join(checkout, path), 'utf8');
    const sample = load(t, role, read(`etc/${role}.toml`).replace(/^#(?=\w)/gm, ''));
    const manPage = read(`docs/man/netfs_${role}.1`).replaceAll('\\-', '-');
    for (const key of settingsOf(role).keys()) {
      assert.match(read(`etc/${role}.toml`), new RegExp(`^#?${key} = `, 'm'));
      assert.notEqual(sample[key], undefined, key);
      assert.ok(manPage.includes(flagOf(key)), key);
      assert.ok(read('docs/configuration.md').includes(`\`${key}\``), key);
    }
  });
}
