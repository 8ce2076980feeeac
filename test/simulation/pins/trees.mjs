// Whole trees, as objects by path.
import assert from 'node:assert/strict';
import * as fs from 'node:fs';
import { SQLITE_HEADER } from './steps.mjs';

export const shorten = (text) => text.replace(/(\.|\\u0000){17,}/g, (run) => `(${run.length} of ${run[0]})`);

/** The same as `contentsOf`, through any calls. Only the names at the top that start with `prefix` count. */
export async function readTree(calls, prefix = '', path = '', found = {}) {
  for (const name of await calls.list(path)) {
    if (!name.startsWith(prefix)) continue;
    const child = `${path}/${name}`;
    const entry = (found[child] = await calls.stat(child));
    if ('size' in entry) {
      const file = await calls.open(child, 'r');
      entry.data = (await file.read()).toString('latin1');
      await file.close();
    } else if ('mode' in entry) await readTree(calls, '', child, found);
  }
  return found;
}

export function differences(actual, expected) {
  return [...new Set([...Object.keys(actual), ...Object.keys(expected)])].flatMap((path) => {
    const [one, other] = [actual[path], expected[path]].map((entry) => JSON.stringify(entry));
    return one === other ? [] : shorten(`${path} is ${one}, not ${other}`);
  });
}

export function assertSameTree(actual, expected, what) {
  const found = differences(actual, expected);
  assert.ok(found.length === 0, `${what}: ${found.join('\n')}`);
}

export function fillTree(top, prefix, { git, sqlite }) {
  const directories = [
    'd',
    'd/e',
    ...(git ? ['repo', 'repo/objects', 'repo/objects/pack', 'repo/refs'] : []),
  ];
  const files = { a: 'first a.', b: 'first b.', 'd/a': 'first d.', 'd/e/a': 'first e.' };
  if (git) files['repo/HEAD'] = 'main';
  if (sqlite) files.db = SQLITE_HEADER;
  for (const path of directories) fs.mkdirSync(`${top}/${prefix}${path}`, 0o755);
  for (const [path, text] of Object.entries(files))
    fs.writeFileSync(`${top}/${prefix}${path}`, text, { mode: 0o644 });
}
