import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { needsRoot } from '../../support/index.mjs';
import { assertFailure, isolate, tool, writeTempFile } from './helpers.mjs';

test("check tells a server's file from a client's, and prints the settings", async (t) => {
  const server = writeTempFile(t, 'media.toml', 'root = "/"');
  const client = writeTempFile(t, 'pi.toml', 'server = "pi"\nmountPoint = "/mnt"\nport = "7"');
  const { status, stdout } = await tool(['check', server, client]);
  assert.equal(stdout, `${server}: valid server settings\n${client}: valid client settings\n`);
  assert.equal(status, 0);
  assert.equal(JSON.parse((await tool(['check', '--print', client])).stdout).port, 7);
});

test('check lists every mistake and goes on to the next file', async (t) => {
  const broken = writeTempFile(t, 'server.toml', 'root = "/"\nport = 0\nworkers = "many"');
  const { status, stdout, stderr } = await tool(['check', broken, writeTempFile(t, 'b.toml', 'root = "/"')]);
  assert.match(stderr, /^.*server\.toml: port must be.*\n.*server\.toml: workers must be.*\n$/);
  assert.match(stdout, /b\.toml: valid/);
  assert.equal(status, 2);
});

test('check refuses writing without a key, as the server would', async (t) => {
  const check = (more) =>
    tool(['check', writeTempFile(t, 'a.toml', `root = "/"\nreadWrite = true\n${more}`)]);
  assertFailure(await check(''), 2, /a\.toml: readWrite without a key.*netfs keygen/);
  assert.equal((await check('listen = "localhost"')).status, 0);
  assert.equal((await check('insecure = true')).status, 0);
});

test('check warns of a path that is absent, and refuses a key that is bad', async (t) => {
  const check = (key) => tool(['check', writeTempFile(t, 'a.toml', `root = "/"\nkeyFile = "${key}"`)]);
  const absent = await check('/nowhere/key');
  assert.match(absent.stderr, /warning: keyFile \/nowhere\/key does not exist here/);
  assert.equal(absent.status, 0);
  assertFailure(await check(writeTempFile(t, 'key', 'secret', 0o600)), 2, /is not a NetFS key/);
});

test('with no file named, check takes those in the usual places', needsRoot, async (t) => {
  const world = await isolate(t);
  assertFailure(await tool(['check'], world), 2, /no \.toml file in .*\/netfs or \/etc\/netfs/);
  const directory = join(world.env.XDG_CONFIG_HOME, 'netfs');
  mkdirSync(directory);
  writeFileSync(join(directory, 'media.toml'), 'root = "/"');
  assert.equal((await tool(['check'], world)).stdout, `${directory}/media.toml: valid server settings\n`);
});
