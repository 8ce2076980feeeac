// Whether fusermount3, which mounts for everybody but root, is allowed to. Only a trial can tell: an ordinary user
// can read neither AppArmor's loaded rules nor the kernel's log.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { quoteForShell } from '../../config/shell-quote';

const APPARMOR_SWITCH = '/sys/module/apparmor/parameters/enabled';
const PROFILE = '/etc/apparmor.d/fusermount3';
const OWN_RULES = '/etc/apparmor.d/local/fusermount3';
const TRIAL_MS = 5000;

export const isConfinedByAppArmor = (): boolean =>
  existsSync(PROFILE) &&
  !existsSync('/etc/apparmor.d/disable/fusermount3') &&
  existsSync(APPARMOR_SWITCH) &&
  readFileSync(APPARMOR_SWITCH, 'utf8').startsWith('Y');

/** Mounts for a moment. Gives fusermount3's complaint, if it has one. */
function tryMounting(directory: string): string | undefined {
  // fusermount3 sends the open /dev/fuse down this socket. Nobody takes it, so no program can block on the mount.
  const { status, stderr, error } = spawnSync('fusermount3', ['-o', 'subtype=netfs-trial', '--', directory], {
    env: { ...process.env, _FUSE_COMMFD: '3', LC_ALL: 'C' },
    stdio: ['ignore', 'ignore', 'pipe', 'pipe'],
    encoding: 'utf8',
    timeout: TRIAL_MS,
  });
  if (status !== 0) return error?.message ?? (stderr.trim().split('\n').at(-1) || 'it gave no reason');
  spawnSync('fusermount3', ['-u', '-z', '--', directory], { stdio: 'ignore', timeout: TRIAL_MS });
  return undefined;
}

function appArmorCure(directory: string): string {
  // A wildcard stands in for each byte that has a meaning in a rule.
  const pattern = Buffer.from(directory)
    .toString('latin1')
    .replace(/[^\w./-]/g, '?');
  const rules = `mount fstype=fuse.netfs* -> ${pattern}/, umount ${pattern}/,`;
  return `echo ${quoteForShell(rules)} | sudo tee -a ${OWN_RULES} && sudo apparmor_parser -r ${PROFILE}`;
}

/** One line with the cause and the cure, or undefined if this user can mount on `directory`, a real path. */
export function mountRefusal(directory: string): string | undefined {
  if (process.geteuid?.() === 0) return undefined;
  const complaint = tryMounting(directory);
  if (complaint === undefined) return undefined;
  if (isConfinedByAppArmor() && complaint.includes('Permission denied')) {
    return `AppArmor's profile for fusermount3 refuses a mount on ${directory}. Choose a directory under your home or /mnt, or allow this one: ${appArmorCure(directory)}`;
  }
  const cause = isConfinedByAppArmor()
    ? "AppArmor's profile for it may be the cause: if 'sudo dmesg' shows DENIED, update the apparmor package"
    : 'It must be setuid root, and outside any sandbox that forbids mounts: reinstall the fuse3 package';
  return `fusermount3 cannot mount on ${directory} (${complaint}). ${cause}, or mount with sudo`;
}
