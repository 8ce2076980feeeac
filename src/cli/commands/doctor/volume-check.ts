// GlusterFS's defaults cache data and names on each node. Under a cluster, that would lose commits without a word.
import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { Failure } from '../../../platform/failure';
import { fromBytes, toBytes } from '../../../platform/libc';
import { isWithin, readMountTable } from '../../../platform/mount-table';
import { quoteForShell } from '../../../config/shell-quote';

/** Parts of a GlusterFS mount, and the setting that removes each. */
const CACHES = {
  'write-behind': 'performance.write-behind off',
  'quick-read': 'performance.quick-read off',
  'md-cache': 'performance.stat-prefetch off',
  'open-behind': 'performance.open-behind off',
};
const MOUNT_OPTIONS = 'attribute-timeout=0,entry-timeout=0,direct-io-mode=enable';

/** A mount describes itself in `.meta`. Undefined for what it leaves at its default. */
function optionOf(part: string, name: string): string | undefined {
  try {
    return readFileSync(join(part, 'options', name), 'utf8').trim();
  } catch {
    return undefined;
  }
}

const isOn = (value = ''): boolean => /^(on|yes|true|enable|1)$/i.test(value);

function curesFor(mountPoint: string): string[] {
  const graph = join(mountPoint, '.meta/graphs/active');
  const parts = readdirSync(graph);
  const bricks = parts.filter((part) => /-client-\d+$/.test(part));
  const volume = bricks[0]?.replace(/-client-\d+$/, '') ?? 'VOLUME';
  const settings = Object.entries(CACHES).flatMap(([part, setting]) =>
    parts.includes(`${volume}-${part}`) ? setting : [],
  );
  if (!bricks.every((brick) => isOn(optionOf(join(graph, brick), 'strict-locks'))))
    settings.push('client.strict-locks on');
  // Without this option, a directory that was moved while a node was away may be healed there without its files.
  if (!parts.every((part) => isOn(optionOf(join(graph, part), 'use-anonymous-inode') ?? 'on')))
    settings.push('cluster.use-anonymous-inode on');
  const fuse = join(mountPoint, '.meta/root');
  const isUncached =
    ['attribute-timeout', 'entry-timeout'].every((name) => Number(optionOf(fuse, name)) === 0) &&
    optionOf(fuse, 'direct-io-mode') === 'enable';
  const name = quoteForShell(volume);
  const commands = settings.length > 0 ? [`Run: gluster volume set ${name} ${settings.join(' ')}`] : [];
  // Granular healing covers only the names that GlusterFS has noted, and a node that dies mid-change notes none.
  if (parts.some((part) => isOn(optionOf(join(graph, part), 'granular-entry-heal'))))
    commands.push(`Run: gluster volume heal ${name} granular-entry-heal disable`);
  // A mount goes on describing some settings as they were when it started.
  return isUncached && commands.length === 0 ? [] : [...commands, `Mount it again, with ${MOUNT_OPTIONS}`];
}

export function checkVolume(root: string): string {
  const mount = readMountTable().findLast(({ mountPoint }) => isWithin(toBytes(root), mountPoint));
  if (mount?.type !== 'fuse.glusterfs')
    return `${mount?.type}: every server of the cluster must see these very files, and their locks`;
  const mountPoint = fromBytes(mount.mountPoint);
  let cures;
  try {
    cures = curesFor(mountPoint);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw new Failure(
      `cannot read the settings of ${mountPoint} (${code}). Run this as root, with the volume up`,
    );
  }
  if (cures.length > 0)
    throw new Failure(`${mountPoint} may show old data, or lose a lock unnoticed. ${cures.join('. ')}`);
  return `GlusterFS at ${mountPoint} caches nothing, and reports lost locks`;
}
