// The lines of docs/install.md, typed to the oldest and the newest npm that they are for.
import assert from 'node:assert/strict';
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { checkout, run, shell, suiteScope, tempDir } from '../../support/index.mjs';
import { assertCommandsMount } from './installed.mjs';
import { QUICK_BUILD, copySources } from './source-copy.mjs';

const timeoutMs = 900_000;
// The package's Node, which comes with npm 10 and is new enough for npm 12.
const NODE = join(checkout, 'build/amd64/node');
const NEWEST_NPM = 'npm@12.2.3';

const [FROM_TARBALL, FROM_GIT] = readFileSync(join(checkout, 'docs/install.md'), 'utf8').match(
  /(?<=^ {4})npm install -g .*/gm,
);

for (const major of [10, 12]) {
  describe(`npm ${major}`, () => {
    const scope = suiteScope();
    let env, sources, tarballs;

    before(async () => {
      const tools = tempDir(scope);
      env = { ...QUICK_BUILD, PATH: `${tools}/node_modules/.bin:${NODE}/bin:${process.env.PATH}` };
      if (major === 12) await run('npm', ['install', `--prefix=${tools}`, NEWEST_NPM], { env, timeoutMs });
      assert.equal(parseInt(await shell('npm --version', { env })), major);
      [sources, tarballs] = [tempDir(scope), tempDir(scope)];
      await copySources(sources);
      await shell(
        `git init -q; git add -A; git -c user.name=test -c user.email=test@localhost commit -qm test
         npm pack; mv netfs-*.tgz ${tarballs}; git clean -qdfx`,
        { cwd: sources, env, timeoutMs },
      );
    });

    async function install(t, line) {
      const prefix = tempDir(t);
      await shell(line, { cwd: tarballs, env: { ...env, npm_config_prefix: prefix }, timeoutMs });
      return prefix;
    }

    test('installs the packed tarball', async (t) => {
      await assertCommandsMount(t, await install(t, FROM_TARBALL), env);
    });

    test('installs a git URL', async (t) => {
      const prefix = await install(t, FROM_GIT.replaceAll('/path/to/netfs', sources));
      rmSync(sources, { recursive: true });
      await assertCommandsMount(t, prefix, env);
    });

    if (major === 12) {
      test('skips the install script unless told, and doctor gives a command that makes up for it', async (t) => {
        const prefix = await install(t, 'npm install -g ./netfs-*.tgz');
        const { stdout } = await run(join(prefix, 'bin/netfs'), ['doctor'], { env, check: false });
        const cure = /FAIL +FUSE .*install script.* run: (.*)/.exec(stdout);
        assert.ok(cure, stdout);
        await shell(cure[1], { cwd: tarballs, env, timeoutMs });
        await assertCommandsMount(t, prefix, env);
      });
    }
  });
}
