// Real programs at work on a mount.
import assert from 'node:assert/strict';
import { describe, before, it } from 'node:test';
import { join } from 'node:path';
import {
  delivered,
  hasAttributes,
  serveAndMount,
  shell,
  startSyscalls,
  suiteScope,
  tempDir,
} from '../../support/index.mjs';

const SOURCE_TREE = '/usr/include/linux/netfilter';
const GIT_ENVIRONMENT = {
  GIT_CONFIG_GLOBAL: '/dev/null',
  GIT_CONFIG_SYSTEM: '/dev/null',
  GIT_AUTHOR_NAME: 'Test',
  GIT_AUTHOR_EMAIL: 'test@example.org',
  GIT_COMMITTER_NAME: 'Test',
  GIT_COMMITTER_EMAIL: 'test@example.org',
};

describe('programs on a mount', () => {
  const scope = suiteScope();
  let server, mount;
  before(async () => ({ server, mount } = await serveAndMount(scope, { readWrite: true })));

  /** A new directory, as a shell on the mount and on the server, with $LOCAL a local directory. */
  async function workplace(t, name) {
    const env = { ...GIT_ENVIRONMENT, LOCAL: tempDir(t), TZ: 'UTC' };
    await shell(`mkdir ${name}`, { cwd: mount.path });
    const shellIn = (top) => (script) => shell(script, { cwd: join(top, name), env, timeoutMs: 240_000 });
    const onServer = (script) => delivered(mount).then(() => shellIn(server.root)(script));
    return { onMount: shellIn(mount.path), onServer };
  }

  it('touch -m alone stores the time given, whatever the century', async (t) => {
    const { onMount, onServer } = await workplace(t, 'touch');
    await onMount('touch -d "2001-01-01 01:01:01.5" file');
    for (const day of ['1950-06-15', '2024-02-29', '2200-01-01']) {
      await onMount(`touch -m -d "${day} 12:00:00.123456789" file`);
      const expected = `2001-01-01 01:01:01.500000000 +0000, ${day} 12:00:00.123456789 +0000\n`;
      for (const view of [onMount, onServer]) assert.equal(await view('stat -c "%x, %y" file'), expected);
    }
  });

  it('cp -p and tar x keep the time and mode of a read-only file', async (t) => {
    const { onMount } = await workplace(t, 'copies');
    await onMount(`
      head -c 3000000 /dev/zero > "$LOCAL/unpacked"
      touch -d @1000000000.123456789 "$LOCAL/unpacked"
      chmod 444 "$LOCAL/unpacked"
      cp -p "$LOCAL/unpacked" copied
      tar -C "$LOCAL" --format=posix -c unpacked | tar x`);
    const expected = { mtime: 1_000_000_000_123_456_789n, mode: 0o444, size: 3_000_000 };
    await delivered(mount);
    for (const top of [mount.path, server.root]) {
      const sys = await startSyscalls(t, join(top, 'copies'));
      for (const name of ['copied', 'unpacked']) await hasAttributes(sys, name, expected);
    }
  });

  it('a second rsync -a copies nothing', async (t) => {
    const { onMount, onServer } = await workplace(t, 'rsync');
    await onMount(`
      cp -r ${SOURCE_TREE} "$LOCAL/tree"
      (cd "$LOCAL/tree"; echo data > a; ln a hard; ln -s a soft; mkfifo fifo; chmod 444 a)
      rsync -aHX --modify-window=-1 "$LOCAL/tree" .`);
    const again = 'rsync -aHX --checksum --modify-window=-1 --itemize-changes "$LOCAL/tree" .';
    assert.equal(await onServer(`${again} --dry-run`), '');
    assert.equal(await onMount(again), '');
  });

  it('git clones, commits, checks out, collects garbage and finds no damage', async (t) => {
    const { onMount, onServer } = await workplace(t, 'git');
    await onMount(`
      cp -r ${SOURCE_TREE} "$LOCAL/origin"
      (cd "$LOCAL/origin"; git init -q -b main; git add .; git commit -qm first)
      git clone -q "$LOCAL/origin" clone
      cd clone
      git checkout -qb work
      sed -i '1i /* edited */' nf_*.h
      git rm -qr ipset
      git commit -qam second
      git checkout -q main
      diff -r -x .git . "$LOCAL/origin"
      git merge -q work
      git gc -q --prune=now
      git clone -q . ../linked`);
    for (const view of [onMount, onServer]) {
      const check = 'cd clone; git fsck --strict; git status --porcelain; git -C ../linked log --format=%s';
      assert.equal(await view(check), 'second\nfirst\n');
    }
  });

  it('a C program builds with ar and ranlib, runs, and is rebuilt only when due', async (t) => {
    const { onMount } = await workplace(t, 'build');
    const output = await onMount(String.raw`
      echo 'int answer(void) { return 41; }' > answer.c
      echo 'int answer(void); int main(void) { return answer(); }' > main.c
      printf 'main: main.o lib.a\nlib.a: answer.o\n\tar rc $@ $^\n\tranlib $@\n' > Makefile
      unset MAKEFLAGS MAKELEVEL
      make -s; ./main || echo $?
      make -q
      sed -i s/41/42/ answer.c
      make -s; ./main || echo $?`);
    assert.equal(output, '41\n42\n');
  });

  it('npm installs a package, its command and its cache', async (t) => {
    const { onMount } = await workplace(t, 'npm');
    const output = await onMount(String.raw`
      mkdir "$LOCAL/package"
      cp -r ${SOURCE_TREE} "$LOCAL/package/files"
      echo '{ "name": "greet", "version": "1.0.0", "bin": "greet.js" }' > "$LOCAL/package/package.json"
      printf '#!/usr/bin/env node\nconsole.log("hello")\n' > "$LOCAL/package/greet.js"
      tar -C "$LOCAL" -czf greet.tgz package
      echo '{}' > package.json
      npm install --silent --offline --no-audit --no-update-notifier --prefix . --cache cache ./greet.tgz
      diff -r ${SOURCE_TREE} node_modules/greet/files
      node_modules/.bin/greet`);
    assert.equal(output, 'hello\n');
  });

  it('rm -r removes a directory whose files are open', async (t) => {
    const { onMount, onServer } = await workplace(t, 'removal');
    const output = await onMount(`
      mkdir -p d/sub; echo data > d/sub/file
      exec 3< d/sub/file 4>> d/sub/file
      rm -r d
      echo more >&4
      ls -A; cat <&3`);
    assert.equal(output, 'data\nmore\n');
    assert.equal(await onServer('ls -A'), '');
  });
});
