// fio, dbench and stress-ng as checks of correctness. Each throws if its tool finds a fault.
import assert from 'node:assert/strict';
import { run } from '../../support/index.mjs';

export const FIO_JOBS = {
  'sequential writes': ['--rw=write', '--bs=1m'],
  'unaligned random reads and writes': ['--rw=randrw', '--bsrange=1k-200k', '--bs_unaligned'],
  'random writes with fsync, from two processes': ['--rw=randwrite', '--bs=16k', '--fsync=64', '--numjobs=2'],
  'a shared mapping': ['--rw=randwrite', '--bs=8k', '--ioengine=mmap'],
  'direct asynchronous writes': [
    '--rw=randwrite',
    '--bs=64k',
    '--ioengine=libaio',
    '--iodepth=16',
    '--direct=1',
  ],
};

// The stressors that stay inside their directory and need no ioctl.
export const STRESSORS =
  `access chdir chmod chown copy-file dentry dir dirdeep dirmany fallocate fcntl filename
  flock fpunch fsize hdd link locka lockf lockofd mknod rename symlink sync-file touch utime xattr`.split(
    /\s+/,
  );

/** Writes and verifies on the mount, then verifies the same blocks on the server's disk. */
export async function runFio({ server, mount }, job, size) {
  const args = [
    '--name=job',
    `--size=${size}`,
    '--verify=crc32c',
    '--verify_fatal=1',
    '--verify_state_save=0',
    '--randseed=1',
    ...job,
  ];
  const timeoutMs = 600_000;
  await run('fio', [...args, `--directory=${mount.path}`], { timeoutMs });
  await run('fio', [...args, `--directory=${server.root}`, '--verify_only'], { timeoutMs });
  await run('find', [mount.path, '-mindepth', 1, '-delete']);
}

export async function runDbench({ mount }, { clients, seconds }) {
  const args = ['--directory', mount.path, '--timelimit', seconds, clients];
  const { stdout } = await run('dbench', args, { timeoutMs: (2 * seconds + 60) * 1000 });
  assert.doesNotMatch(stdout, /ERROR|failed \(|\] \w+ .* failed/);
  assert.match(stdout, /^Throughput/m);
}

export async function runStressNg({ mount }, stressors, { workers, seconds }) {
  const args = [
    ...['--temp-path', mount.path, '--verify', '--seed', 1, '--timeout', seconds],
    ...stressors.flatMap((name) => [`--${name}`, workers]),
    ...['--hdd-bytes=8m', '--fallocate-bytes=8m', '--sync-file-bytes=8m', '--copy-file-bytes=128m'],
  ];
  const { stdout, stderr } = await run('stress-ng', args, { timeoutMs: (seconds + 300) * 1000 });
  assert.doesNotMatch(stdout + stderr, /fail:|skipp/);
  assert.match(stdout + stderr, / successful run completed/);
}
