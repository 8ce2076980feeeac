// Who may pin, and what a revoked device can still do.
import assert from 'node:assert/strict';
import { appendFileSync, chmodSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { account } from '../../support/accounts.mjs';
import { needsRoot, pollUntil, shell, statusOf, tempDir } from '../../support/index.mjs';
import { netfs, sharing } from '../joining/rig.mjs';
import { pinnedMount } from './rig.mjs';

test("the owner of root's mount needs no root, and nobody else may pin or unpin", needsRoot, async (t) => {
  const [owner, other] = [account('nobody'), account('daemon')];
  const root = tempDir(t);
  chmodSync(root, 0o755);
  const rig = await pinnedMount(t, {
    prepare: 'echo text > f',
    pins: [],
    server: { root },
    flags: [`--user=${owner.name}`, '--allow-other'],
  });
  for (const verb of ['pin', 'unpin']) {
    const as = ({ uid, gid }) => rig.netfs([verb, join(rig.path, 'p')], { uid, gid });
    const refused = await as(other);
    assert.match(refused.stderr, /run this as the owner/);
    assert.equal(refused.status, 1);
    assert.equal((await as(owner)).status, 0);
    assert.equal((await rig.status()).pinning?.pins.length, verb === 'pin' ? 1 : undefined);
  }
});

test('a revoked device keeps its pin, and neither delivers nor hears anything', async (t) => {
  const rig = await sharing(t);
  const { root } = rig.server;
  const joined = await rig.join(await rig.invite('laptop'));
  const [stateDir, cacheDir] = ['state', 'cache'].map((name) => join(joined.home, name));
  appendFileSync(joined.file, `\nstateDir = "${stateDir}"\ncacheDir = "${cacheDir}"\n`);
  const client = await rig.mount(joined);
  assert.equal((await netfs('pin', joined.path)).status, 0);
  await rig.tool('revoke', 'laptop');
  await pollUntil('the pin to take over', async () => (await statusOf(client)).pinning.isLocal);
  writeFileSync(join(root, 'secret'), 'later');
  assert.equal(await shell('echo mine > hello; ls; cat hello', { cwd: joined.path }), 'hello\nmine\n');
  await client.stop();

  const again = await rig.mount(joined);
  await pollUntil('the refusal', async () => /revoked/.test((await statusOf(again)).linkProblem));
  assert.equal(await shell('ls; cat hello', { cwd: joined.path }), 'hello\nmine\n');
  assert.equal((await statusOf(again)).pinning.undelivered.files, 1);
  assert.deepEqual(readdirSync(root).sort(), ['hello', 'secret']);
  assert.equal(readFileSync(join(root, 'hello'), 'utf8'), 'text');
});
