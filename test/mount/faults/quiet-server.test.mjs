// The seconds in which the link is down, and neither end has given up its connection yet.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { pollUntil, run, statusOf } from '../../support/index.mjs';
import { relayedMount } from '../../support/relayed-mount.mjs';

describe('while the server is quiet', { concurrency: true }, () => {
  // With `strict`, the root's attributes are as expired as they are on a mount that has been idle.
  for (const flags of [[], ['--consistency=strict']])
    test(`df shows the last figures ${flags}`, async (t) => {
      const { relay, mount } = await relayedMount(t, { flags });
      const df = async () => (await run('df', ['--output=size,itotal,target', mount.path])).stdout;
      const before = await df();
      relay.stall();
      assert.equal(await df(), before);
      assert.doesNotMatch(mount.process.output, /lost /, 'df waited for the connection to be given up');
    });

  test("the mount's status does not say connected", async (t) => {
    const { relay, mount } = await relayedMount(t);
    assert.equal((await pollUntil('the status', () => statusOf(mount))).link, 'connected');
    relay.stall();
    const { link, linkProblem } = await pollUntil('the status', () => statusOf(mount));
    assert.equal(link, 'reconnecting');
    assert.match(linkProblem, /nothing (has )?arrived/);
    relay.resume();
    await pollUntil('the link', async () => (await statusOf(mount)).link === 'connected');
  });

  test("the server's status calls the client away", async (t) => {
    const { server, relay } = await relayedMount(t);
    const isConnected = async () => (await statusOf(server)).clients[0].connected;
    await pollUntil('the client', isConnected);
    relay.stall();
    await pollUntil('the client to be away', async () => !(await isConnected()));
    assert.doesNotMatch(server.output, /nothing arrived/);
    relay.resume();
    await pollUntil('the client', isConnected);
  });
});
