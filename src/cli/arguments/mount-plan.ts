import { Option } from 'commander';
import { loadSettings, type SettingSources } from '../../config/load';
import type { Settings } from '../../config/settings';
import { addSettingFlags, createCommand, parseSettingSources } from './arguments';

/** Plain data, so that it can pass to another process. */
export interface MountPlan {
  sources: SettingSources;
  settings: Settings<'client'>;
  isUnit: boolean;
}

const EXAMPLES = `
Every setting is also a key of client.toml (--key-file is keyFile). With no
arguments, that file is read from ~/.config/netfs/ or else /etc/netfs/.

Examples:
  netfs_client --server=pi.local /mnt/pi
      Returns once the mount is usable, and logs to syslog from then on.
  netfs_client --server=pi.local --port=5555 --key-file ~/netfs.key -f /mnt/pi
      Encrypted. Stays in the foreground until Ctrl-C.
  netfs_client pi.local:/src ~/src
      As with sshfs, but the path starts at the export's root.
  fusermount3 -u /mnt/pi
      Unmounts.`;

const positionalKeys = (count: number): string[] => (count > 1 ? ['server', 'mountPoint'] : ['mountPoint']);

export function planMount(args: string[]): MountPlan {
  const command = createCommand('netfs_client')
    .description('Mounts the directory that a NetFS server exports.')
    .usage('--server=HOST [--port=PORT] [-f] MOUNTPOINT [options]')
    .argument('[HOST:/SUBDIR]')
    .argument('[MOUNTPOINT]')
    .option('-f, --foreground', 'stay in the foreground and log to the terminal')
    .addOption(new Option('--unit').hideHelp())
    .addHelpText('after', EXAMPLES);
  const sources = parseSettingSources(addSettingFlags(command, 'client'), 'client', positionalKeys, args);
  return {
    sources,
    settings: loadSettings('client', sources),
    isUnit: command.getOptionValue('unit') === true,
  };
}
