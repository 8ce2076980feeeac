import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { stringify } from 'smol-toml';
import {
  account,
  fails,
  hasAttributes,
  needsRoot,
  serveAndMount,
  shell,
  startSyscalls,
  tempDir,
} from '../../support/index.mjs';
import { ALICE, BOB, createFor } from './posix/fixtures.mjs';

const idsOf = ({ uid, gid }) => ({ uid, gid });
const ROOT = { uid: 0, gid: 0 };
const SERVER_USER = account('daemon');
const CLIENT_USER = account('nobody');
const AS_CLIENT_USER = [`--user=${CLIENT_USER.name}`, '--allow-other'];

/** Mounts an export of `owner` that holds one file for each kind of owner. */
async function mountSample(t, { owner = SERVER_USER, serverFlags = [], flags = [], config }) {
  const root = tempDir(t);
  const disk = await startSyscalls(t, root);
  await disk.chown('.', owner.uid, owner.gid);
  const owners = { own: SERVER_USER, alices: ALICE, bobs: BOB, roots: ROOT, namesakes: CLIENT_USER };
  for (const [name, ids] of Object.entries(owners)) await createFor(disk, ids, 'file', name, 0o640);

  const configFile = join(tempDir(t), 'client.toml');
  writeFileSync(configFile, stringify(config ?? {}));
  const client = { flags: [...flags, `--config=${configFile}`] };
  const { server, mount } = await serveAndMount(t, { root, readWrite: true, flags: serverFlags, client });
  return { server, mount, disk, sys: await startSyscalls(t, mount.path) };
}

describe('ids', needsRoot, () => {
  it("show the server's user as the client's user, and everyone else as root", async (t) => {
    const { sys } = await mountSample(t, { flags: AS_CLIENT_USER });
    await hasAttributes(sys, 'own', idsOf(CLIENT_USER));
    for (const name of ['alices', 'roots', 'namesakes']) await hasAttributes(sys, name, ROOT);
  });

  it("turn the client's user into the server's user", async (t) => {
    const { sys, disk } = await mountSample(t, { flags: AS_CLIENT_USER });
    const user = sys.as(CLIENT_USER);
    await user.writeFile('new');
    await user.chown('new', CLIENT_USER.uid, CLIENT_USER.gid);
    await hasAttributes(sys, 'new', idsOf(CLIENT_USER));
    await hasAttributes(disk, 'new', idsOf(SERVER_USER));
  });

  it('follow uidMap and gidMap in both directions', async (t) => {
    const config = {
      uidMap: [{ server: ALICE.uid, client: 1500 }],
      gidMap: [{ server: ALICE.gid, client: 1600 }],
    };
    const { sys, disk } = await mountSample(t, { owner: ROOT, config });
    await hasAttributes(sys, 'alices', { uid: 1500, gid: 1600 });
    await hasAttributes(sys, 'bobs', ROOT);
    await sys.chown('roots', 1500, 1600);
    await hasAttributes(disk, 'roots', ALICE);
    await hasAttributes(sys, 'roots', { uid: 1500, gid: 1600 });
  });

  it('pass unchanged in a chown that no map covers', async (t) => {
    const { sys, disk } = await mountSample(t, { owner: ROOT });
    await sys.chown('roots', BOB.uid, BOB.gid);
    await hasAttributes(disk, 'roots', BOB);
  });

  it('pass unchanged with the identity map', async (t) => {
    const { sys } = await mountSample(t, { flags: ['--id-map=identity'] });
    await hasAttributes(sys, 'own', idsOf(SERVER_USER));
    await hasAttributes(sys, 'alices', ALICE);
  });

  for (const idMap of ['user', 'identity']) {
    it(`give root on the client no more than the server's user has, with the ${idMap} map`, async (t) => {
      const { sys, disk } = await mountSample(t, { flags: [`--id-map=${idMap}`] });
      for (const name of ['roots', 'alices']) {
        await fails('EACCES', sys.readFile(name));
        await fails('EACCES', sys.open(name, 'O_WRONLY'));
        await fails('EPERM', sys.chmod(name, 0o666));
      }
      await fails('EPERM', sys.chown('own', ALICE.uid, -1));
      await fails('EPERM', sys.mknod('device', 'char', 0o666, [60, 1]));
      await sys.writeFile('new', '', 0o4755);
      await hasAttributes(disk, 'new', idsOf(SERVER_USER));
    });
  }

  it('come from the user setting before the owner of the export, and workers keep no root id', async (t) => {
    const { server, sys, disk } = await mountSample(t, {
      owner: ROOT,
      serverFlags: [`--user=${SERVER_USER.name}`],
    });
    await fails('EACCES', sys.writeFile('new'));
    await disk.chmod('.', 0o777);
    await sys.writeFile('new');
    await hasAttributes(disk, 'new', idsOf(SERVER_USER));
    const [worker] = server.workerPids();
    const idLines = readFileSync(`/proc/${worker}/status`, 'utf8').match(/^(Uid|Gid|Groups):.*/gm);
    assert.doesNotMatch(idLines.join('\n'), /\b0\b/);
  });

  it('keep other users out of a mount without allowOther', async (t) => {
    const { mount } = await mountSample(t, {});
    await assert.rejects(shell(`ls ${mount.path}`, ALICE), /Permission denied/);
  });

  it('let other users in with allowOther, as far as the modes permit', async (t) => {
    const { sys } = await mountSample(t, { flags: AS_CLIENT_USER });
    await sys.as(CLIENT_USER).writeFile('own', 'secret');
    assert.ok((await sys.as(ALICE).listdir('.')).includes('own'));
    await fails('EACCES', sys.as(ALICE).readFile('own'));
    await fails('EACCES', sys.as(ALICE).writeFile('new'));
  });
});
