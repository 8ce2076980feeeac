// Turns what mount(8) passes for `mount -t netfs` into the client's arguments.
import { nearest, plainSpelling } from '../../config/nearest';
import { flagOf, settingsOf } from '../../config/settings';
import { splitSource } from '../../config/source';
import { host } from '../../config/values';
import { Failure } from '../../platform/failure';
import { createCommand } from './arguments';

/** Options that are for mount(8) and systemd, or that it adds itself, as `suid,dev` after `user=NAME`. */
const WITHOUT_EFFECT =
  /^(defaults|_netdev|nofail|(no)?auto|(no)?users?|owner|group|rw|exec|async|(no)?suid|(no)?dev|(no|rel|norel|nodir)?atime|[xX]-.*|comment=.*)$/;

function sourceFlags(source: string): string[] {
  const parts = splitSource({ server: source }, 'the source');
  if (!host.schema.safeParse(parts.server).success)
    throw new Failure(
      `the source must be HOST, HOST:PORT or [IPV6]:PORT, and then any :/SUBDIR, not "${source}"`,
      'usage',
    );
  return Object.entries(parts).map(([key, value]) => `${flagOf(key)}=${String(value)}`);
}

function optionFlags(option: string, isSloppy: boolean): string[] {
  if (option === '' || WITHOUT_EFFECT.test(option)) return [];
  if (option === 'ro') return ['--no-read-write'];
  const [, name = '', value = ''] = /^([^=]*)(=.*)?$/s.exec(option) ?? [];
  const keys = [...settingsOf('client').keys(), 'config'];
  const key = keys.find((candidate) => plainSpelling(candidate) === plainSpelling(name));
  if (key) {
    if (value || settingsOf('client').get(key)?.form === 'switch') return [flagOf(key) + value];
    throw new Failure(`the option ${name} needs a value: ${name}=...`, 'usage');
  }
  if (isSloppy) return [];
  const suggestion = nearest(name, keys);
  const advice = suggestion ? `Did you mean "${suggestion}"?` : 'See man mount.netfs';
  throw new Failure(`NetFS has no mount option "${name}". ${advice}`, 'usage');
}

/** Undefined for `mount --fake`, which only checks. */
export function clientArgumentsFor(args: string[]): string[] | undefined {
  const command = createCommand('mount.netfs')
    .description('Mounts a NetFS export. mount(8) runs it for the type netfs.')
    .argument('<source>', 'HOST[:PORT][:/SUBDIR]')
    .argument('<dir>', 'the mount point')
    .option('-o <options>', "ro, and the client's settings, separated by commas")
    .option('-s', 'ignore unknown options')
    .option('-f', 'check the options and mount nothing')
    .option('-v', 'accepted, without effect')
    .option('-n', 'accepted, without effect')
    .addHelpText(
      'after',
      '\nExample:\n  mount -t netfs pi.local:5555 /mnt/pi -o keyFile=/etc/netfs/key,user=me',
    )
    .parse(args, { from: 'user' });
  const {
    o: options = '',
    s: isSloppy = false,
    f: isFake,
  } = command.opts<{ o?: string; s?: true; f?: true }>();
  const [source = '', mountPoint = ''] = command.args;
  const flags = [
    ...sourceFlags(source),
    ...options.split(',').flatMap((option) => optionFlags(option, isSloppy)),
  ];
  return isFake ? undefined : [...flags, '--', mountPoint];
}
