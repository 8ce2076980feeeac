// Each rule of the client's layout refuses a line that breaks it.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { ESLint } from 'eslint';

const root = join(import.meta.dirname, '..', '..', '..');
// In CI the parser would otherwise take each file from the disk, and only once.
process.env.TSESTREE_SINGLE_RUN = 'false';
const eslint = new ESLint({ cwd: root, ruleFilter: ({ ruleId }) => ruleId.startsWith('netfs/') });

const BREACHES = [
  ['client/fuse/dispatcher.ts', "import '../cache/cache';", /fuse\/ may import only/],
  ['client/fuse/dispatcher.ts', "import '../operations/operations';", /fuse\/ may import only/],
  ['client/fuse/dispatcher.ts', "import '../../client/remote/remote';", /fuse\/ may import only/],
  ['client/operations/names.ts', "import '../cache/tree';", /operations\/ may import only/],
  ['client/operations/names.ts', "import '../session/session';", /operations\/ may import only/],
  ['client/operations/names.ts', "import '../changes/sender';", /operations\/ may import only/],
  ['client/operations/names.ts', "import 'fuse-native';", /knows FUSE/],
  ['client/operations/names.ts', "import '../../server/worker';", /may not import server/],
  ['client/reads/lister.ts', "import '../changes/changes';", /reads\/ may import only/],
  ['client/watch/responder.ts', "import '../changes/changes';", /watch\/ may import only/],
  ['client/watch/responder.ts', "import '../journal/journal';", /watch\/ may import only/],
  ['client/cache/tree.ts', "import '../remote/remote';", /cache\/ may import only/],
  ['client/cache/tree.ts', "import 'node:fs';", /no I\/O/],
  ['client/cache/tree.ts', "import '../../platform/process';", /no I\/O/],
  ['client/cache/tree.ts', 'async function wait() {}', /never waits/],
  ['client/cache/tree.ts', '(node: Node) => node.freshUntil;', /trust\.ts reads or sets/],
  ['client/cache/tree.ts', '({ kernelPages }: Node) => kernelPages;', /trust\.ts reads or sets/],
  ['client/cache/cache.ts', '(clock: Clock) => clock.now();', /compares with the time/],
  ['client/reads/reader.ts', '(node: Node) => (node.blocks = undefined);', /changes its records/],
  ['client/reads/reader.ts', '(node: Node) => node.attr.size++;', /changes its records/],
  ['client/reads/reader.ts', '(node: Node) => node.entries.pop();', /changes its records/],
  ['client/reads/reader.ts', "let remote: Remote<'mkdir'>;", /through changes\/sender/],
  ['client/reads/reader.ts', 'setTimeout(() => {}, 1);', /Clock that is passed in/],
  ['client/session/link.ts', 'performance.now();', /Clock that is passed in/],
  ['client/session/link.ts', "import 'node:net';", /link are passed in/],
  ['cli/status/text.ts', "import '../commands/status';", /status\/ may import only/],
  ['cli/commands/doctor/doctor.ts', "import '../../bin/netfs';", /commands\/ may import only/],
  ['server/worker.ts', '() => { return void 0; };', /and then return/],
  ['server/worker.ts', '({ ...{ a: 1 } });', /properties directly/],
];

for (const [file, line, complaint] of BREACHES) {
  test(`${file} may not have: ${line}`, async () => {
    const filePath = join(root, 'src', file);
    const [{ messages }] = await eslint.lintText(`${readFileSync(filePath, 'utf8')}${line}\n`, { filePath });
    assert.equal(messages.length, 1, JSON.stringify(messages));
    assert.match(messages[0].message, complaint);
  });
}
