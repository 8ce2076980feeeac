// No source file may import itself by way of others, not even for types.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import ts from 'typescript';

const source = join(import.meta.dirname, '..', '..', '..', 'src');

function importsOf(file) {
  const { importedFiles } = ts.preProcessFile(readFileSync(join(source, file), 'utf8'), true, true);
  return importedFiles
    .filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName }) => `${join(dirname(file), fileName)}.ts`)
    .filter((imported) => existsSync(join(source, imported)));
}

/** One circle for each import that leads back to a file on the way there. */
function circlesAmong(files, importsOfFile) {
  const [circles, way, seen] = [[], [], new Set()];
  const visit = (file) => {
    if (way.includes(file)) circles.push([...way.slice(way.indexOf(file)), file].join(' > '));
    if (seen.has(file)) return;
    seen.add(file);
    way.push(file);
    importsOfFile(file).forEach(visit);
    way.pop();
  };
  files.forEach(visit);
  return circles;
}

test('a circle is found', () => {
  const imports = { a: ['b', 'c'], b: ['c'], c: ['d'], d: ['b'] };
  assert.deepEqual(
    circlesAmong(['a'], (file) => imports[file]),
    ['b > c > d > b'],
  );
});

test('the source has no import circle', () => {
  const files = readdirSync(source, { recursive: true }).filter((file) => file.endsWith('.ts'));
  assert.ok(importsOf('client/client.ts').includes('client/cache/cache.ts'));
  assert.deepEqual(circlesAmong(files, importsOf), []);
});
