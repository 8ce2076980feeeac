// Each case gets a second process from startPeer(), which may reach the directory by another way.
import assert from 'node:assert/strict';
import { eventually, fails } from '../../../support/index.mjs';
import { staysBlocked } from './fixtures.mjs';

async function openInBoth(sys, startPeer) {
  await sys.writeFile('file', 'old');
  const peer = await startPeer();
  // With write-back or a second mount, the file reaches the peer a moment later.
  await eventually(async () => assert.equal(await peer.readFile('file'), 'old'));
  return { peer, mine: await sys.open('file', 'O_RDWR'), theirs: await peer.open('file', 'O_RDWR') };
}

const lockKinds = {
  flock: {
    take: (sys, fd) => sys.flock(fd, 'LOCK_EX'),
    attempt: (sys, fd) => sys.flock(fd, 'LOCK_EX|LOCK_NB'),
    release: (sys, fd) => sys.flock(fd, 'LOCK_UN'),
  },
  fcntl: {
    take: (sys, fd) => sys.lock(fd, 'F_SETLKW', 'F_WRLCK'),
    attempt: (sys, fd) => sys.lock(fd, 'F_SETLK', 'F_WRLCK'),
    release: (sys, fd) => sys.lock(fd, 'F_SETLK', 'F_UNLCK'),
  },
  OFD: {
    take: (sys, fd) => sys.lock(fd, 'F_OFD_SETLKW', 'F_WRLCK'),
    attempt: (sys, fd) => sys.lock(fd, 'F_OFD_SETLK', 'F_WRLCK'),
    release: (sys, fd) => sys.lock(fd, 'F_OFD_SETLK', 'F_UNLCK'),
  },
};

const casesFor = ([kind, { take, attempt, release }]) =>
  Object.entries({
    async [`${kind}: a waiter gets the lock on release, and reads what was written under it`](
      sys,
      startPeer,
    ) {
      const { peer, mine, theirs } = await openInBoth(sys, startPeer);
      await take(sys, mine);
      assert.equal(await peer.pread(theirs, 10, 0), 'old');
      await fails('EAGAIN', attempt(peer, theirs));
      const waiting = take(peer, theirs);
      await staysBlocked(waiting);
      const reading = peer.pread(theirs, 10, 0);
      await Promise.all([sys.pwrite(mine, 'newer', 0), release(sys, mine), waiting]);
      assert.equal(await reading, 'newer');
      await fails('EAGAIN', attempt(sys, mine));
    },

    async [`${kind}: closing or dying releases the lock`](sys, startPeer) {
      const { peer, mine, theirs } = await openInBoth(sys, startPeer);
      await take(sys, mine);
      await sys.close(mine);
      await take(peer, theirs);
      const again = await sys.open('file', 'O_RDWR');
      await fails('EAGAIN', attempt(sys, again));
      await peer.kill();
      await take(sys, again);
    },

    async [`${kind}: a signal interrupts a waiter, which then holds nothing`](sys, startPeer) {
      const { peer, mine, theirs } = await openInBoth(sys, startPeer);
      await take(sys, mine);
      await Promise.all([peer.interruptAfter(0.1), fails('EINTR', take(peer, theirs))]);
      await release(sys, mine);
      // A forgotten waiter would take the lock in this pause.
      await peer.fsync(theirs);
      await attempt(sys, mine);
    },

    async [`${kind}: a waiter can be killed`](sys, startPeer) {
      const { peer, mine, theirs } = await openInBoth(sys, startPeer);
      await take(sys, mine);
      await staysBlocked(take(peer, theirs));
      await peer.kill();
      await release(sys, mine);
      await eventually(() => attempt(sys, mine), { timeoutMs: 2000 });
    },
  });

export const anyUser = {
  ...Object.fromEntries(Object.entries(lockKinds).flatMap(casesFor)),

  async 'flock is shared among readers and belongs to the open file'(sys, startPeer) {
    const { peer, mine, theirs } = await openInBoth(sys, startPeer);
    const reader = await sys.open('file', 'O_RDONLY');
    await sys.flock(reader, 'LOCK_SH');
    await peer.flock(theirs, 'LOCK_SH|LOCK_NB');
    await peer.flock(theirs, 'LOCK_UN');
    await fails('EAGAIN', sys.flock(mine, 'LOCK_EX|LOCK_NB'));
    const copy = await sys.dup(reader);
    await sys.close(reader);
    await fails('EAGAIN', peer.flock(theirs, 'LOCK_EX|LOCK_NB'));
    await sys.flock(copy, 'LOCK_EX|LOCK_NB');
    await fails('EAGAIN', peer.flock(theirs, 'LOCK_SH|LOCK_NB'));
  },

  async 'flock and fcntl locks ignore each other'(sys, startPeer) {
    const { peer, mine, theirs } = await openInBoth(sys, startPeer);
    await sys.flock(mine, 'LOCK_EX');
    await peer.lock(theirs, 'F_SETLK', 'F_WRLCK');
    await fails('EAGAIN', sys.lock(mine, 'F_SETLK', 'F_RDLCK'));
  },

  async 'fcntl locks cover ranges, which split and which F_GETLK reports'(sys, startPeer) {
    const { peer, mine, theirs } = await openInBoth(sys, startPeer);
    await sys.lock(mine, 'F_SETLK', 'F_WRLCK', 10, 30);
    await sys.lock(mine, 'F_SETLK', 'F_UNLCK', 20, 10);
    await sys.lock(mine, 'F_SETLK', 'F_RDLCK', 2 ** 40, 0);
    const conflict = (kind, start, length) => peer.lock(theirs, 'F_GETLK', kind, start, length);
    assert.deepEqual(await conflict('F_RDLCK', 0, 15), { kind: 'F_WRLCK', start: 10, length: 10 });
    assert.deepEqual(await conflict('F_WRLCK', 2 ** 41, 1), { kind: 'F_RDLCK', start: 2 ** 40, length: 0 });
    assert.equal(await conflict('F_RDLCK', 40, 0), null);
    assert.equal(await sys.lock(mine, 'F_GETLK', 'F_WRLCK'), null);
    await peer.lock(theirs, 'F_SETLK', 'F_WRLCK', 20, 10);
    await fails('EAGAIN', peer.lock(theirs, 'F_SETLK', 'F_RDLCK', 29, 2));
  },

  async 'fcntl locks belong to the process, and any close releases them'(sys, startPeer) {
    const { peer, mine, theirs } = await openInBoth(sys, startPeer);
    const reader = await sys.open('file', 'O_RDONLY');
    await sys.lock(reader, 'F_SETLK', 'F_RDLCK');
    await sys.lock(mine, 'F_SETLK', 'F_WRLCK');
    await fails('EAGAIN', peer.lock(theirs, 'F_SETLK', 'F_RDLCK'));
    await sys.close(await sys.open('file', 'O_RDONLY'));
    await peer.lock(theirs, 'F_SETLK', 'F_WRLCK');
  },

  async 'an OFD lock survives the close of another descriptor'(sys, startPeer) {
    const { peer, mine, theirs } = await openInBoth(sys, startPeer);
    await sys.lock(mine, 'F_OFD_SETLK', 'F_WRLCK');
    const other = await sys.open('file', 'O_RDWR');
    await fails('EAGAIN', sys.lock(other, 'F_OFD_SETLK', 'F_RDLCK'));
    await sys.close(other);
    await fails('EAGAIN', peer.lock(theirs, 'F_SETLK', 'F_RDLCK'));
  },
};
