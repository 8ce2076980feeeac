import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';

const unescapeOctal = (text) =>
  text.replace(/\\([0-7]{3})/g, (_, code) => String.fromCharCode(parseInt(code, 8)));

/** The mounts that process `pid` sees. Reading the table never touches a mount, so it cannot hang. */
export function mountTable(pid = 'self') {
  return readFileSync(`/proc/${pid}/mounts`, 'utf8')
    .trimEnd()
    .split('\n')
    .map((line) => {
      const [source, path, type, options] = line.split(' ').map(unescapeOctal);
      return { source, path, type, options: options.split(',') };
    });
}

/** The topmost mount at `path` as `{ source, path, type, options }`, or undefined. */
export function mountAt(path, pid) {
  return mountTable(pid).findLast((mount) => mount.path === path);
}

/** The last resort: detaches whatever is mounted at or beneath `directory`, busy or dead. */
export function forceUnmountBeneath(directory) {
  for (const { path } of mountTable().reverse()) {
    if (path !== directory && !path.startsWith(`${directory}/`)) continue;
    const limit = { timeout: 10_000, killSignal: 'SIGKILL' };
    if (process.getuid() === 0) spawnSync('umount', ['-f', '-l', '-c', '-i', path], limit);
    else spawnSync('fusermount3', ['-u', '-z', path], limit);
  }
}
