// Throws seeded faults at a mount while storm-worker.mjs changes it and checks the server's disk.
import assert from 'node:assert/strict';
import { appendFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { makeKey, pollUntil, seededRandom, start, tempDir } from '../../support/index.mjs';
import { relayedMount } from '../../support/relayed-mount.mjs';

const WORKER = fileURLToPath(new URL('storm-worker.mjs', import.meta.url));
const LANES = 3;

async function cutAfterStall({ relay, random }, direction) {
  relay.stall([direction]);
  await sleep(random.int(5, 40));
  relay.cut();
  relay.resume();
}

/** `weight` is how often a fault comes in one shuffled round. Only one that `kills` excuses an EIO. */
export const FAULTS = {
  cut: { weight: 3, inflict: ({ relay }) => relay.cut() },
  'lost replies': { weight: 3, inflict: (rig) => cutAfterStall(rig, 'down') },
  'lost requests': { weight: 2, inflict: (rig) => cutAfterStall(rig, 'up') },
  'cut while resuming': {
    weight: 2,
    async inflict({ relay, random }) {
      const { connections } = relay.counts();
      relay.cut();
      await pollUntil('a new connection', () => relay.counts().connections > connections, { intervalMs: 1 });
      await sleep(random.int(0, 12));
      relay.cut();
    },
  },
  stall: {
    weight: 2,
    async inflict({ relay, random }) {
      relay.stall();
      await sleep(random.int(10, 150));
      relay.resume();
    },
  },
  split: {
    weight: 3,
    async inflict({ relay, seed, random }) {
      const sizes = seededRandom(seed);
      relay.split((left) => sizes.int(1, sizes.chance(0.5) ? 20 : left));
      await sleep(random.int(10, 60));
      if (random.chance(0.5)) relay.cut();
      await sleep(30);
      relay.split();
    },
  },
  refusal: {
    weight: 1,
    async inflict({ relay, random }) {
      relay.refuse();
      relay.cut();
      await sleep(random.int(10, 200));
      relay.resume();
    },
  },
  'worker killed': {
    weight: 2,
    kills: true,
    async inflict({ server }) {
      const pids = server.workerPids();
      for (const pid of pids) process.kill(pid, 'SIGKILL');
      await pollUntil('the worker to end', () => !server.workerPids().some((pid) => pids.includes(pid)));
    },
  },
  'server killed': {
    weight: 1,
    kills: true,
    inflict: ({ server }) => server.kill().then(() => server.start()),
  },
  'server restarted': { weight: 1, inflict: ({ server }) => server.stop().then(() => server.start()) },
};

export function* shuffledRounds(random, faults = FAULTS) {
  for (;;) {
    const round = Object.entries(faults).flatMap(([name, { weight }]) => Array(weight).fill(name));
    while (round.length > 0) yield round.splice(random.int(0, round.length - 1), 1)[0];
  }
}

export async function runStorm(t, { faults, seed }) {
  const rig = await relayedMount(t, { keyFile: await makeKey(t), link: { roundTripMs: 2 } });
  const killEpochFile = join(tempDir(t), 'kill-epoch');
  writeFileSync(killEpochFile, '');
  const args = [WORKER, rig.mount.path, rig.server.root, killEpochFile, seed, LANES];
  const worker = start(t, process.execPath, args, { collectStdout: false });

  const acknowledged = Array(LANES).fill(0);
  let unknown = 0;
  createInterface({ input: worker.stdoutStream }).on('line', (line) => {
    const [lane, outcome] = line.split(' ');
    if (outcome === 'ok') acknowledged[lane]++;
    else unknown++;
  });
  const history = [];
  const report = () => `seed ${seed}, fault ${history.length}, after ${history.slice(-3).join(', ')}`;
  async function everyLaneAdvances() {
    const goals = acknowledged.map((count) => count + 2);
    const advanced = () => !worker.running || goals.every((goal, lane) => acknowledged[lane] >= goal);
    await pollUntil(`progress (${report()})`, advanced, { timeoutMs: 25_000, intervalMs: 2 });
    if (!worker.running) await worker.closed;
    assert.ok(worker.running, `${report()}\n${worker.stderr}\n${rig.mount.process.output.slice(-2000)}`);
  }

  const random = seededRandom(seed);
  await everyLaneAdvances();
  for (const name of shuffledRounds(random)) {
    if (history.length === faults) break;
    history.push(name);
    const { kills, inflict } = FAULTS[name];
    await sleep(random.int(0, 20));
    if (kills) appendFileSync(killEpochFile, '.');
    await inflict({ ...rig, random, seed: `${seed}/${history.length}` });
    await everyLaneAdvances();
    if (kills) appendFileSync(killEpochFile, '.');
  }
  worker.stdin.end();
  assert.equal((await worker.waitForExit()).status, 0, `${report()}\n${worker.stderr}`);
  const total = acknowledged.reduce((sum, count) => sum + count);
  t.diagnostic(`${faults} faults, ${total} changes acknowledged and found on disk, ${unknown} EIO at kills`);
}
