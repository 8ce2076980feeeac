// Makes each kind of change in WRITER and times how long it takes to show in READER, a mount of
// the same directory that has the old state cached. Prints milliseconds by kind, as JSON.
import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

const GIVE_UP_MS = 35_000;
const SETTLE_MS = 100;

const lists = (path, name) => fs.readdirSync(path('.')).includes(name);

const CHANGES = {
  'contents, same size': {
    make: (path) => fs.writeFileSync(path('file'), 'new', { flag: 'r+' }),
    shows: (path) => fs.readFileSync(path('file'), 'utf8') === 'new',
  },
  attributes: {
    make: (path) => fs.chmodSync(path('file'), 0o600),
    shows: (path) => (fs.statSync(path('file')).mode & 0o777) === 0o600,
  },
  'new name': { make: (path) => fs.mkdirSync(path('added')), shows: (path) => lists(path, 'added') },
  'cached miss': {
    make: (path) => fs.mkdirSync(path('missed')),
    shows: (path) => fs.existsSync(path('missed')),
  },
  'renamed name': {
    make: (path) => fs.renameSync(path('file'), path('renamed')),
    shows: (path) => !fs.existsSync(path('file')) && fs.existsSync(path('renamed')),
  },
  'removed name': {
    make: (path) => fs.unlinkSync(path('renamed')),
    shows: (path) => !fs.existsSync(path('renamed')),
  },
};

const [writer, reader] = process.argv.slice(2).map((directory) => (name) => join(directory, name));
const delays = {};
for (const [kind, { make, shows }] of Object.entries(CHANGES)) {
  await sleep(SETTLE_MS);
  if (shows(reader)) throw new Error(`${kind} showed before it was made`);
  make(writer);
  const start = performance.now();
  while (!shows(reader)) {
    if (performance.now() - start > GIVE_UP_MS) throw new Error(`${kind} never showed`);
    await sleep(1);
  }
  delays[kind] = performance.now() - start;
}
console.log(JSON.stringify(delays));
