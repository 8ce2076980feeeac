// What is timed. `plan` gives a shell script to run at the top of a fresh mount, and a `verify`
// that throws unless the result matches the server's own disk. `targets` are the multiples of
// sshfs's speed to reach, by link, where that is more than 1.
import assert from 'node:assert/strict';
import { copyFileSync, existsSync, mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { quote, run, timeScript } from './programs.mjs';

const RANDOM_READS = 200;
const RANDOM_READER = fileURLToPath(new URL('random-reads.mjs', import.meta.url));

const sortedLines = (text) => text.split('\n').sort();

/** sshfs reports neither link counts nor true block totals. */
const withoutLinkCounts = (listing) =>
  listing
    .split('\n')
    .filter((line) => !line.startsWith('total '))
    .map((line) => line.replace(/^(\S{10})\S? +\d+ /, '$1 ').replace(/ +/g, ' '));

/** A script that must print on the mount what it prints on the server's disk. */
async function reading({ exported }, script, normalise = sortedLines) {
  const { output } = await timeScript(script, exported);
  assert.notEqual(output, '', `${script} printed nothing to compare`);
  return { script, verify: (seen) => assert.deepEqual(normalise(seen), normalise(output)) };
}

export const listTree = (files, tree) => reading(files, `ls -lR ${tree}`, withoutLinkCounts);
export const readTree = (files, tree) => reading(files, `find ${tree} -type f -exec cksum {} +`);
export const readLarge = async (files, mebibytes) =>
  reading(files, `cksum ${await files.largeFile(mebibytes)}`);

export async function writeLarge(files, mebibytes) {
  const source = join(files.exported, await files.largeFile(mebibytes));
  const written = join(files.exported, 'written');
  return {
    script: `dd if=${quote(source)} of=written bs=1M conv=fsync status=none`,
    reset: () => rmSync(written, { force: true }),
    verify: () => run('cmp', [source, written]),
  };
}

function unpack({ exported, archive }) {
  const unpacked = join(exported, 'unpacked');
  return {
    script: `tar -xf ${quote(archive)} --no-same-owner -C unpacked`,
    reset() {
      rmSync(unpacked, { recursive: true, force: true });
      mkdirSync(unpacked);
    },
    verify: () => run('diff', ['-r', join(exported, 'tree'), join(unpacked, 'tree')]),
  };
}

function remove({ exported }) {
  const doomed = join(exported, 'doomed');
  return {
    script: 'rm -rf doomed',
    reset: () => run('cp', ['-a', join(exported, 'tree'), doomed]),
    verify: () => assert.ok(!existsSync(doomed), 'the tree is still on the server'),
  };
}

async function gitStatus(files) {
  // git status rewrites the index, so every run starts from the one made on the server.
  const reset = () => copyFileSync(files.savedGitIndex, join(files.exported, 'repository/.git/index'));
  reset();
  return { ...(await reading(files, 'git -C repository status --porcelain')), reset };
}

async function randomReads(files, { largeMiB }) {
  const file = await files.largeFile(largeMiB);
  return reading(files, `${quote(process.execPath)} ${quote(RANDOM_READER)} ${file} ${RANDOM_READS}`);
}

export const WORKLOADS = {
  list: { title: '`ls -lR`, cold', targets: { '10ms': 3 }, plan: (files) => listTree(files, 'tree') },
  read: {
    title: 'read every file of a tree, cold',
    targets: { '10ms': 10, '0ms': 1.5 },
    plan: (files) => readTree(files, 'tree'),
  },
  reread: { title: 'the same again, seconds later', targets: { '10ms': 30, '0ms': 2 }, repeats: 'read' },
  git: { title: '`git status`, cold', targets: { '10ms': 3 }, plan: gitStatus },
  unpack: { title: 'unpack a source archive', targets: { '10ms': 2 }, plan: unpack },
  remove: { title: '`rm -rf` of the tree', plan: remove },
  'read-large': {
    title: 'read a large file',
    targets: { '10ms': 6 },
    plan: (files, link) => readLarge(files, link.largeMiB),
  },
  'write-large': {
    title: 'write a large file, with fsync',
    targets: { '10ms': 2 },
    plan: (files, link) => writeLarge(files, link.largeMiB),
  },
  random: {
    title: `${RANDOM_READS} random 4 KiB reads`,
    plan: randomReads,
  },
};
