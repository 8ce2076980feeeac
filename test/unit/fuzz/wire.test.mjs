// Damage on the wire gives a value or a ProtocolError. test/mount/guards/fuzz.test.mjs has the cutting of plain frames.
import { test } from 'node:test';
import { fuzz } from './fuzz.mjs';
import { assertMet } from './outcomes.mjs';

const TARGETS = new URL('wire-targets.mjs', import.meta.url);

test('every request, reply, notice and control message', async (t) =>
  assertMet(await fuzz(t, TARGETS, 'messageBodies', { rounds: 10_000 }), 'accepted', 'refused'));

test('the greeting', async (t) =>
  assertMet(await fuzz(t, TARGETS, 'greeting'), 'accepted', 'refused', 'incomplete'));

test('a stream with compressed frames', async (t) =>
  assertMet(await fuzz(t, TARGETS, 'compressedStream', { rounds: 1000 }), 'accepted', 'refused'));

test("a server's side of the handshake", async (t) =>
  assertMet(await fuzz(t, TARGETS, 'handshakeAnswers', { rounds: 300 }), 'accepted', 'refused'));
