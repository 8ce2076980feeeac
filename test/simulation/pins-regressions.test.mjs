// What the schedules with pins have found. Each scenario also ends with their checks of convergence and loss.
import assert from 'node:assert/strict';
import { existsSync, lstatSync } from 'node:fs';
import { test } from 'node:test';
import { runPinsScenario } from './pins/scenario.mjs';

const WRITE_BACK = { laptops: [{ writeBack: true }, {}] };

test('the pin follows the server below a directory that this mount has renamed', () =>
  runPinsScenario({}, async ({ a, server, world }) => {
    await a.rename('/d', '/moved');
    await world.settle();
    await server.put('/moved/e/a', '<S00001>');
  }));

test('a file that the server makes and then writes is no conflict', async () => {
  for (let afterMs = 0; afterMs <= 100; afterMs += 20) {
    const { conflicts } = await runPinsScenario({}, async ({ a, server, away, world }) => {
      await away(() => a.put('/a', '<A00001>'));
      await world.scheduler.sleep(afterMs);
      const file = await server.open('/new', 'w');
      await world.scheduler.sleep(15);
      await file.write(Buffer.from('<S00001>'), 0);
      await file.close();
    });
    assert.deepEqual(conflicts, []);
  }
});

test('an fsync that waits for the backlog succeeds when the pins take over', async () => {
  for (let phaseMs = 0; phaseMs < 100; phaseMs += 25)
    await runPinsScenario(WRITE_BACK, async ({ a, laptop, world }) => {
      await world.scheduler.sleep(60_000);
      await a.put('/c', '<A00001>');
      await world.scheduler.sleep(phaseMs);
      const written = a.put('/c', '<A00002>');
      await world.scheduler.sleep(1);
      laptop.cut(6000);
      await written;
    });
});

test('a lock outlasts a long absence in which nothing was changed', () =>
  runPinsScenario({ diskMs: 20 }, async ({ a, away, world }) => {
    const file = await a.open('/a', 'r+');
    await file.lock();
    await away(() => {}, 70_000);
    await world.settle();
    await file.write(Buffer.from('<A00001>'), 0);
    await file.close();
  }));

test('a file and a directory that a conflict brings back have links', () =>
  runPinsScenario({}, ({ a, server, away }) =>
    away(async () => {
      await a.unlink('/d/e/a');
      await a.rmdir('/d/e');
      await a.put('/d/e', '<A00001>');
      await server.put('/d/e/b', '<S00001>');
    }),
  ));

test('the count of links falls when the server removes another name', () =>
  runPinsScenario({}, async ({ server, world }) => {
    await server.link('/a', '/d/c');
    await world.settle();
    await server.unlink('/d/c');
  }));

test('so it does when the server removes a file that was linked here', () =>
  runPinsScenario({}, ({ a, server, away }) =>
    away(async () => {
      await a.link('/a', '/c');
      await server.unlink('/a');
    }),
  ));

test('and when the server replaces that file', () =>
  runPinsScenario({}, ({ a, server, away }) =>
    away(async () => {
      await a.link('/a', '/d/c');
      await server.put('/new', '<S00001>');
      await server.rename('/new', '/a');
    }),
  ));

test('removing a file that was never fetched does not remove what the server has written since', async () => {
  const { texts } = await runPinsScenario({}, async ({ a, server, away, laptop, world }) => {
    const { store } = laptop.run.client.pins.active.held;
    await away(async () => {
      const file = store.files.withIno((await laptop.run.enter('work/home/a')).inode.attr.ino);
      store.transactions.now(() => laptop.run.client.pins.active.housekeeping.onMissing(file));
      await a.unlink('/a');
      await server.put('/a', '<S00001>', 'a');
    });
    await world.settle();
  });
  assert.equal(texts['/a'], 'first a.<S00001>');
});

test('a chmod on the server after a small write here leaves the stored data', () =>
  runPinsScenario({}, async ({ a, server }) => {
    await a.put('/c', '<A00001><A00002>');
    await a.put('/c', '<A00003>', 'r+');
    await server.chmod('/c', 0o600);
  }));

test('a version that becomes a conflict while it is staged is not published', async () => {
  for (let afterMs = 0; afterMs <= 160; afterMs += 40) {
    const { texts } = await runPinsScenario({}, async ({ a, server, away, world }) => {
      await away(() => a.put('/a', '<A00001>'));
      await world.scheduler.sleep(afterMs);
      await server.put('/a', '<S00001>');
    });
    assert.equal(texts['/a'], '<S00001>');
  }
});

test('an edit is kept if another conflict undoes the move of its file', () =>
  runPinsScenario({}, ({ a, server, away }) =>
    away(async () => {
      await a.put('/a', '<A00001>', 'r+');
      await a.put('/b', '<A00002>', 'r+');
      await a.rename('/b', '/c');
      for (const [from, to] of [
        ['/b', '/aside'],
        ['/a', '/b'],
        ['/aside', '/a'],
      ])
        await server.rename(from, to);
      await server.put('/a', '<S00001>');
      await server.put('/b', '<S00002>');
    }),
  ));

test('a directory whose new name is taken gets its old one back', async () => {
  const { texts } = await runPinsScenario({}, ({ a, server, away }) =>
    away(async () => {
      await a.rename('/d', '/e');
      await a.mkdir('/d');
      await a.put('/d/a', '<A00001>');
      await server.put('/e', '<S00001>');
    }),
  );
  assert.equal(texts['/d/a'], 'first d.');
});

test('the server moves a directory that both sides have made', async () => {
  for (let afterMs = 0; afterMs <= 120; afterMs += 20)
    await runPinsScenario({}, async ({ a, server, away, world }) => {
      await away(async () => {
        for (const side of [a, server]) await side.mkdir('/d/d');
      });
      await world.scheduler.sleep(afterMs);
      await server.rename('/d/d', '/e');
      await server.rename('/d', '/e/d');
    });
});

test('a file that is made in a directory on its way to a new place arrives', async () => {
  for (const forMs of [500, 6000])
    await runPinsScenario({}, async ({ server, laptop }) => {
      laptop.cut(forMs);
      await server.rename('/d/e', '/e');
      await server.rename('/d', '/e/d');
      await server.rename('/e', '/d');
      await server.put('/d/d/b', '<S00001>');
    });
});

test('a file that is fetched between the two notices of its move', async () => {
  for (let afterMs = 0; afterMs <= 80; afterMs += 20)
    await runPinsScenario({}, async ({ server, world }) => {
      const file = await server.open('/new', 'w');
      await world.scheduler.sleep(15);
      await file.write(Buffer.from('<S00001>'), 0);
      await file.close();
      await world.scheduler.sleep(15);
      await server.rename('/new', '/../../outside');
      await world.scheduler.sleep(60 + afterMs);
      await server.rename('/../../outside', '/c');
    });
});

test('a change that the store cannot take keeps its neighbours in the journal', async () => {
  for (const isEarlier of [true, false]) {
    const { texts } = await runPinsScenario(WRITE_BACK, async ({ a, server, laptop, world }) => {
      await server.put('/c', '<S00001>');
      await world.scheduler.sleep(25);
      await a.list('');
      laptop.cut(6000);
      if (isEarlier) await a.rename('/c', '/f');
      const file = await a.open('/g', 'w');
      await file.close();
      if (!isEarlier) await a.rename('/c', '/g');
    });
    assert.equal(texts[isEarlier ? '/f' : '/g'], '<S00001>');
  }
});

test('a change whose notice has overtaken its outcome is in the pin after a cut', async () => {
  const changes = {
    unlink: [(a) => a.unlink('/a'), (a) => a.put('/a', '<A00001>')],
    mkdir: [(a) => a.mkdir('/new', 0o755), (a) => a.put('/new/a', '<A00001>')],
  };
  for (const [kind, [online, offline]] of Object.entries(changes)) {
    const { conflicts } = await runPinsScenario({}, async ({ a, laptop, world }) => {
      const pinned = laptop.run.client.pins.active;
      // That takes a disk thread that is stuck, which the simulation lacks.
      pinned.standIn.mirror = (made, files) => {
        const [{ change, outcome }] = made;
        const attr = kind === 'mkdir' ? files[outcome.file] : undefined;
        const { dir, name } = change.at;
        pinned.onNotice({ dirIno: dir.ino, name, state: attr ? 'present' : 'absent', attr });
        delete pinned.standIn.mirror;
        pinned.standIn.mirror(made, files);
        laptop.cut(6000);
      };
      await online(a);
      await world.scheduler.sleep(3000);
      await offline(a);
    });
    assert.deepEqual(conflicts, [], kind);
  }
});

test('so is the data of such a change', async () => {
  for (const setup of [{}, WRITE_BACK])
    for (const path of ['/a', '/new']) {
      const { conflicts } = await runPinsScenario(setup, async ({ a, laptop, world }) => {
        const { standIn } = laptop.run.client.pins.active;
        const { mirror } = standIn;
        standIn.mirror = (made, files) => {
          const attr = files[made.at(-1).outcome.file];
          const notice = {
            dirIno: lstatSync(world.home, { bigint: true }).ino,
            name: path.slice(1),
            state: 'present',
            attr,
            modified: true,
          };
          laptop.run.client.pins.active.onNotice(notice);
          mirror.call(standIn, made, files);
          if (attr.size === 8) laptop.cut(6000);
        };
        const file = await a.open(path, 'w');
        await file.write(Buffer.from('<A00001>'), 0);
        await file.close();
        await world.scheduler.sleep(3000);
        delete standIn.mirror;
        await a.put(path, '<A00002>', 'a');
      });
      assert.deepEqual(conflicts, [], path);
    }
});

test('an edit is kept if the server rewrites a file whose rename it had made and not answered', async () => {
  for (let afterMs = 20; afterMs <= 70; afterMs += 5) {
    const { texts, conflicts } = await runPinsScenario({}, async ({ a, server, laptop, world }) => {
      await a.put('/draft', '<A00001>');
      const renamed = a.rename('/draft', '/a');
      await world.scheduler.sleep(afterMs);
      laptop.cut(8000);
      await renamed;
      await a.put('/a', '<A00002>');
      await server.put('/a', '<S00001>');
    });
    assert.deepEqual([texts['/a'], conflicts], ['<S00001>', ['/a']], `${afterMs} ms`);
  }
});

test('a lock is taken on the server although that has renamed a directory above its file', () =>
  runPinsScenario({}, async ({ a, server, away, world }) => {
    let file;
    await away(async () => {
      file = await a.open('/d/a', 'r+');
      await file.lock();
      await server.rename('/d', '/moved');
    });
    await world.settle();
    await file.write(Buffer.from('<A00001>'), 0);
    await file.close();
  }));

test('a file keeps its link if this mount replaces a name from which the server has just moved it', async () => {
  for (let afterMs = 0; afterMs <= 60; afterMs += 10)
    await runPinsScenario({}, async ({ a, server, world }) => {
      await a.put('/new', '<A00001>');
      const renamed = a.rename('/new', '/b');
      await world.scheduler.sleep(afterMs);
      await server.rename('/b', '/c');
      await renamed;
    });
});

test('a mode that was set and not answered does not undo a later one', async () => {
  for (let afterMs = 0; afterMs <= 50; afterMs += 5)
    for (const path of ['/a', '/d'])
      await runPinsScenario({}, async ({ a, laptop, world }) => {
        await a.stat(path);
        const changed = a.chmod(path, 0o700);
        await world.scheduler.sleep(afterMs);
        laptop.cut(6000);
        await changed;
        await a.chmod(path, 0o755);
        await world.settle();
        assert.equal(lstatSync(world.home + path).mode & 0o777, 0o755, `${path}, ${afterMs} ms`);
      });
});

test('a small file that grows large just before it is fetched arrives while programs use the link', async () => {
  for (let afterMs = 40; afterMs <= 90; afterMs += 10)
    await runPinsScenario({}, async ({ a, server, world }) => {
      await server.put('/b', '<S00001>');
      const written = a.put('/a', '<A00001>');
      await world.scheduler.sleep(afterMs);
      await server.truncate('/b', 400_000);
      await written;
    });
});

test('a file whose making was not answered, and that is then removed, does not come back', async () => {
  for (let afterMs = 0; afterMs <= 50; afterMs += 5) {
    const { texts } = await runPinsScenario(WRITE_BACK, async ({ a, laptop, world }) => {
      const file = await a.open('/new', 'w');
      await world.scheduler.sleep(afterMs);
      laptop.cut(6000);
      await world.scheduler.sleep(3000);
      await file.close();
      await a.unlink('/new');
    });
    assert.equal(texts['/new'], undefined, `${afterMs} ms`);
  }
});

test('the receipts of a round that was cut do not hide what the server has done since', async () => {
  for (let afterMs = 0; afterMs <= 60; afterMs += 5)
    await runPinsScenario({}, async ({ a, server, away, laptop, world }) => {
      await away(() => a.put('/new', '<A00001>'));
      for (let left = 1000; left > 0 && !existsSync(`${world.home}/new`); left--)
        await world.scheduler.sleep(1);
      await world.scheduler.sleep(afterMs);
      laptop.cut(6000);
      await server.rename('/b', '/new');
    });
});

test("work in the server's new directory is kept or refused, if the link fails before that is merged", async () => {
  for (let afterMs = 0; afterMs <= 60; afterMs += 10)
    await runPinsScenario({}, async ({ a, server, laptop, world }) => {
      await server.mkdir('/new');
      await a.stat('/new');
      await world.scheduler.sleep(afterMs);
      const written = a.put('/new/a', '<A00001>').catch(({ code }) => assert.equal(code, 'EHOSTUNREACH'));
      await world.scheduler.sleep(25);
      laptop.cut(8000);
      await written;
      await a.put('/new', '<A00002>').catch(({ code }) => assert.equal(code, 'EISDIR'));
    });
});

test('a conflict does not put a directory inside itself, after it has changed places with its parent', async () => {
  const { texts, conflicts } = await runPinsScenario({}, ({ a, server, away }) =>
    away(async () => {
      await a.rename('/d/e', '/top');
      await a.rename('/d', '/top/d');
      await a.put('/top/d/new', '<A00001>');
      await server.put('/top', '<S00001>');
    }),
  );
  assert.deepEqual([texts['/top'], texts['/d/e/a'], conflicts], ['<S00001>', 'first e.', ['/top']]);
});

test('a file whose making and writing were not answered is no conflict if the server tells of each', async () => {
  const { texts, conflicts } = await runPinsScenario(
    { ...WRITE_BACK, linkMs: 100 },
    async ({ a, away, world }) => {
      await a.put('/first', '<A00001>');
      await world.settle();
      const file = await a.open('/new', 'w');
      await world.scheduler.sleep(30);
      await file.write(Buffer.from('unanswered'), 0);
      await file.close();
      await world.scheduler.sleep(140);
      await away(async () => {
        await a.put('/next', '<A00002>');
        await a.rename('/next', '/new');
      });
    },
  );
  assert.deepEqual(conflicts, []);
  assert.equal(String(texts['/new']), '<A00002>');
});
