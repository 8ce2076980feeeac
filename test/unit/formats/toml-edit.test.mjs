import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import fc from 'fast-check';
import { withValues } from '../../../dist/config/toml-edit.js';
import { parseToml } from '../../../dist/config/toml-file.js';

const edited = (text, values) => withValues(Buffer.from(text), values).toString();

for (const [what, before, values, after] of [
  ['a comment behind the value', 'a = 1  # why\nb = 2\n', { a: 3 }, 'a = 3  # why\nb = 2\n'],
  ['a # in a string', 'a = "x # y" # z\n', { a: '#' }, 'a = "#" # z\n'],
  ['a quoted and indented key', '  "a"\t= 1\n', { a: true }, 'a = true\n'],
  [
    'a list over several lines',
    'a = [ # one\n "x", # two\n] # end\n',
    { a: ['y'] },
    '# one\n# two\na = [ "y" ] # end\n',
  ],
  ['a key inside a long string', 'b = """\na = 1\n"""\n', { a: 2 }, 'b = """\na = 1\n"""\na = 2\n'],
  ['an example in a comment', '# Why.\n#a = 1\n\nb = 2\n', { a: 3 }, '# Why.\n#a = 1\na = 3\n\nb = 2\n'],
  ['a removal below its example', '#a = 1\na = 3 # mine\n', { a: undefined }, '#a = 1\n# mine\n'],
  ['a removal without one', 'a = [\n1]\nb = 2\n', { a: undefined }, '#a = [\n#1]\nb = 2\n'],
  ['a last line without its end', 'b = 2', { a: 1 }, 'b = 2\na = 1\n'],
  ["Windows's line ends", 'a = 1 # x\r\n', { a: 2, b: 3 }, 'a = 2 # x\r\nb = 3\r\n'],
  ['a section below', 'b = 1\n[[c]]\na = 1\n', { a: 2 }, 'b = 1\na = 2\n[[c]]\na = 1\n'],
  ['a list given as sections', '[[a]]\nx = 1\n', { a: ['1:2'] }, 'a = [ "1:2" ]\n#[[a]]\n#x = 1\n'],
  ['an empty file', '', { a: 'é $& "' }, 'a = "é $& \\""\n'],
])
  test(`an edit copes with ${what}`, () => assert.equal(edited(before, values), after));

test('comments in a legacy code page stay as they are, and UTF-16 becomes UTF-8', () => {
  assert.equal(withValues(Buffer.from('# \xe9\n', 'latin1'), { a: 1 }).toString('latin1'), '# \xe9\na = 1\n');
  assert.equal(withValues(Buffer.from('\ufeff# é\r\n', 'utf16le'), { a: 1 }).toString(), '# é\na = 1\n');
});

test('any edits of the sample give those values, and keep each comment', () => {
  const sample = readFileSync(new URL('../../../etc/client.toml', import.meta.url));
  const text = fc.string({ unit: fc.constantFrom(...'a#"\'\\\n\t =[]é日') });
  const value = fc.oneof(fc.boolean(), fc.nat(), text, fc.array(text), fc.constant(undefined));
  const edit = fc.tuple(fc.constantFrom('server', 'port', 'cacheDir', 'uidMap', 'other'), value);
  const check = (edits) => {
    let [content, expected] = [sample, { ...parseToml('', sample) }];
    for (const [key, given] of edits) {
      content = withValues(content, { [key]: given });
      expected = JSON.parse(JSON.stringify({ ...expected, [key]: given }));
    }
    assert.deepEqual({ ...parseToml('', content) }, expected);
    for (const [comment] of sample.toString().matchAll(/^#.*\n/gm)) assert.ok(content.includes(comment));
  };
  fc.assert(fc.property(fc.array(edit, { maxLength: 6 }), check), { seed: 1, numRuns: 100 });
});
