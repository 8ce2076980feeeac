// What programs can do in a pinned directory while the server is away, and that it arrives intact.
import assert from 'node:assert/strict';
import { chownSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { account, needsRoot, tempDir } from '../../support/index.mjs';
import { ALICE } from '../calls/posix/fixtures.mjs';
import * as permissions from '../calls/posix/permissions.mjs';
import { describeCases } from '../calls/posix/run-cases.mjs';
import { pinnedMount } from './rig.mjs';

const PROJECT = `
  git init -q -b main .
  printf 'app\\n*.o\\n*.db*\\njs\\nfiles*\\n' > .gitignore
  printf '#include <unistd.h>\\nint main(int c) { if (c > 1) sleep(30); return 1; }\\n' > app.c
  printf 'app: app.o\\n' > Makefile
  echo one > notes
  git add .; git commit -qm first; make -s
  sqlite3 old.db 'create table t(n)'`;

const WORK = {
  'an editor': `vim -u NONE -es -c 'set writebackup backupskip= fsync' -c 'normal otwo' -c wq notes; grep -q two notes`,
  git: `
    git commit -qam second; git checkout -qb side HEAD~; echo s > side; git add side; git commit -qm side
    git rebase -q main; echo more >> notes; git stash -q; git gc -q --prune=now; git stash pop -q
    git commit -qam third; git fsck --no-dangling`,
  'rebuilding a running program': `
    ./app wait & old=$!
    sed -i 's/return 1/return 0/' app.c; make -s; ./app; kill $old; git commit -qam fix`,
  npm: `
    mkdir -p js/package; cd js; echo '{}' > package.json
    echo '{"name":"x","version":"1.0.0","bin":{"x":"x.sh"}}' > package/package.json
    printf '#!/bin/sh\\n' > package/x.sh; tar czf x.tgz package
    npm install --offline --no-audit --no-fund --no-update-notifier --cache=cache ./x.tgz; node_modules/.bin/x`,
  'SQLite in two processes': `
    sqlite3 wal.db 'pragma journal_mode=wal; create table t(n)'
    for db in old.db wal.db; do
      add() { seq -f 'insert into t values(%g);' 20 | sqlite3 -bail -cmd '.timeout 20000' $db; }
      add & add; wait $!
      test "$(sqlite3 $db 'select count(*) from t')" = 40
    done`,
  ACLs: `
    acls() (
      mkdir $1; cd $1; touch before; setfacl -m u:61001:rw before; setfacl -dm u:61001:rwx,o::- .
      mkdir sub; touch sub/a b c; chmod 604 b; setfacl -b c; mkdir bare; setfacl -bk bare; touch bare/d
      stat -c '%n %a' * */*; getfacl -n * */*
    )
    diff <(acls $(mktemp -d -p "$SCRATCH")/acls) <(acls files.acls)`,
  'all kinds of files': `
    mkdir files; cd files
    echo a > a; ln a hard; ln -s a soft; mkfifo fifo; echo b > $'\\xff\\xfe'; setfattr -n user.k -v v a
    (echo through > fifo) & grep -q through fifo
    fallocate -l 300000 allocated; truncate -s 9M sparse; echo end >> sparse
    mkdir closed; echo c > closed/c; chmod 444 closed/c; chmod 555 closed
    python3 -IS - <<'END'
import ctypes, mmap, os, socket
socket.socket(socket.AF_UNIX).bind('socket')
with open('allocated', 'r+b') as f, mmap.mmap(f.fileno(), 0) as m: m[200000:200002] = b'hi'
sparse = os.open('sparse', os.O_RDONLY)
assert os.lseek(sparse, 0, os.SEEK_HOLE) == 0 and os.lseek(sparse, 0, os.SEEK_DATA) == 9 << 20
unnamed = os.open('.', os.O_TMPFILE | os.O_RDWR, 0o600)
assert os.copy_file_range(sparse, unnamed, 4, 9 << 20) == 4
os.link(f'/proc/self/fd/{unnamed}', 'named', src_dir_fd=sparse, follow_symlinks=True)
assert ctypes.CDLL(None).renameat2(-100, b'named', -100, b'soft', 2) == 0
assert open('soft').read() == 'end\\n'
END
    rm socket; cd ..
    cp -a files files-cp; rsync -aHX files/ files-rsync; mkdir files-tar; tar cf - -C files . | tar xf - -C files-tar
    for copy in files-*; do diff -r -x fifo files $copy; done`,
};

const ACLS = 'find files.acls | sort | xargs getfacl -n';

const CHECK = `
  git --no-optional-locks status --porcelain; make -q; ./app; git fsck --no-dangling
  for db in old.db wal.db; do sqlite3 "file:$db?immutable=1" 'pragma integrity_check; select count(*) from t'; done
  getfattr --only-values -n user.k files-cp/hard`;

describe('programs work without the server', { concurrency: true }, () => {
  for (const flags of [['--consistency=strict'], ['--write-back', '--offline-reads']])
    test(flags.join(' '), async (t) => {
      const rig = await pinnedMount(t, { prepare: PROJECT, flags });
      await rig.leave();
      for (const [name, script] of Object.entries(WORK))
        await t.test(name, () => rig.here(`SCRATCH=${tempDir(t)}; ${script}`));
      const acls = await rig.here(ACLS);
      const expected = await rig.here(CHECK);
      assert.equal(expected, 'ok\n40\nok\n40\nv');
      const tree = await rig.treeHere();
      const synced = await rig.comeBack();
      assert.equal(synced.status, 0, synced.stderr);
      assert.deepEqual(await rig.conflicts(), []);
      assert.equal(await rig.treeThere(), tree);
      assert.equal(await rig.there(ACLS), acls);
      assert.equal(await rig.here(CHECK), expected);
      assert.equal(await rig.there(CHECK), expected);
      await rig.assertConverged();
    });
});

function posixAway(title, cases, optionsIn, user) {
  describeCases(title, { ...cases, ...needsRoot }, async (scope) => {
    const rig = await pinnedMount(scope, optionsIn(scope));
    await rig.leave();
    return { directory: join(rig.path, 'p'), user };
  });
}

posixAway(
  'the POSIX cases with a root server',
  { groups: ['anyUser', 'asRoot'] },
  () => ({ prepare: 'chmod 777 . ..', flags: ['--id-map=identity', '--allow-other'] }),
  ALICE,
);

posixAway(
  'the POSIX cases with an ordinary server',
  { groups: ['anyUser'], tables: { permissions } },
  (scope) => {
    const [root, { uid, gid }] = [tempDir(scope), account('daemon')];
    chownSync(root, uid, gid);
    return { server: { root }, prepare: `chown ${uid}:${gid} .`, flags: ['--user=nobody', '--allow-other'] };
  },
  account('nobody'),
);
