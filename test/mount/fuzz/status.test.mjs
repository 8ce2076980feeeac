// Any local process can pose as a server or a mount, and a later release may answer differently.
import { test } from 'node:test';
import { needsRoot, serveAndMount, statusOf, tempDir } from '../../support/index.mjs';
import { fuzz } from '../../unit/fuzz/fuzz.mjs';
import { assertMet } from '../../unit/fuzz/outcomes.mjs';

const TARGETS = new URL('status-targets.mjs', import.meta.url);

test('an answer on a status socket is shown, or its process counts as silent', needsRoot, async (t) => {
  const flags = ['--write-back', `--state-dir=${tempDir(t)}`, `--cache-dir=${tempDir(t)}`];
  const { server, mount } = await serveAndMount(t, { readWrite: true, client: { flags } });
  const reports = await Promise.all([server, mount].map((each) => statusOf(each)));
  const options = { reports, rounds: 400, prefix: ['unshare', '--net'] };
  assertMet(await fuzz(t, TARGETS, 'statusAnswer', options), 'shown', 'silent');
});
