// This folder owns what each command does, one to a file. This one is `netfs` with its subcommands.
//
// The trade-off: each is loaded only when it runs, so that a broken part spares the others.
import { Failure } from '../../platform/failure';
import { createCommand } from '../arguments/arguments';
import type { DoctorFlags } from './doctor/doctor';
import { EXIT } from '../run';

const EXAMPLES = `
Examples:
  sudo netfs share ~/project --read-write
  sudo netfs join netfs://... /mnt/pi
  netfs keygen ~/netfs.key
  netfs check /etc/netfs/server.toml
  netfs status --json
  netfs pin /mnt/pi/project
  netfs sync /mnt/pi
  netfs resolve /mnt/pi/notes.txt --keep=both
  netfs doctor --server=pi.local --key-file ~/netfs.key

netfs_server exports a directory, and netfs_client mounts it. Each has its own --help.`;

const SERVER_CONFIG = ['-c, --config <file>', 'for the server that runs with these settings'] as const;

const STATE_DIR = ['--state-dir <dir>', 'also look there for changes that the server lacks'] as const;

interface StateFlag {
  stateDir?: string;
}

interface ConfigFlag {
  config?: string;
}

export async function runTool(args: string[]): Promise<number> {
  let outcome: number | Promise<number> = EXIT.success;
  const program = createCommand('netfs')
    .description('Shares and joins directories with NetFS, checks its settings, and shows how it is doing.')
    .helpCommand('help [command]', "print a command's help")
    .addHelpText('after', EXAMPLES);
  program
    .command('share <dir>')
    .description('export a directory at every boot, and print an invitation to it')
    .option('--read-write', 'let devices change its files')
    .action((dir: string, { readWrite = false }: { readWrite?: boolean }) => {
      outcome = (require('./appliance/share') as typeof import('./appliance/share')).shareDirectory(
        dir,
        readWrite,
      );
    });
  program
    .command('join <invitation> <mountpoint>')
    .description('get a key for this device, and mount the export at every boot')
    .option('-c, --config <file>', 'write these settings and a key beside them, and start nothing')
    .action((invitation: string, mountPoint: string, { config }: ConfigFlag) => {
      outcome = (require('./appliance/join') as typeof import('./appliance/join')).joinExport(
        invitation,
        mountPoint,
        config,
      );
    });
  program
    .command('invite <device>')
    .description('print the command with which one more device joins')
    .option(...SERVER_CONFIG)
    .action((device: string, { config }: ConfigFlag) => {
      outcome = (require('./devices/invite') as typeof import('./devices/invite')).inviteDevice(
        device,
        config,
      );
    });
  program
    .command('devices')
    .description('list the devices, and when each was last seen')
    .option('--json', 'print JSON')
    .option(...SERVER_CONFIG)
    .action(({ json = false, config }: ConfigFlag & { json?: boolean }) => {
      outcome = (require('./devices/list') as typeof import('./devices/list')).listDevices(json, config);
    });
  program
    .command('revoke <device>')
    .description('shut a device out')
    .option(...SERVER_CONFIG)
    .action((device: string, { config }: ConfigFlag) => {
      outcome = (require('./devices/revoke') as typeof import('./devices/revoke')).revokeDevice(
        device,
        config,
      );
    });
  program
    .command('keygen <file>')
    .description('write a new shared key, readable only by you')
    .action((file: string) => {
      outcome = (require('./keygen') as typeof import('./keygen')).makeKey(file);
    });
  program
    .command('check [files...]')
    .description('validate settings (default: the files in ~/.config/netfs and /etc/netfs)')
    .option('--print', 'also print the settings that result, as JSON')
    .action((files: string[], { print = false }: { print?: boolean }) => {
      outcome = (require('./check') as typeof import('./check')).checkFiles(files, print);
    });
  program
    .command('status')
    .description("show this machine's exports, their clients, and its mounts")
    .option('--json', 'print JSON')
    .option(...STATE_DIR)
    .action(({ json = false, stateDir }: StateFlag & { json?: boolean }) => {
      outcome = (require('./status') as typeof import('./status')).showStatus(json, stateDir);
    });
  program
    .command('sync [mountpoints...]')
    .description('wait until the server has every change (default: of all mounts)')
    .option(...STATE_DIR)
    .action((mountPoints: string[], { stateDir }: StateFlag) => {
      outcome = (require('./sync') as typeof import('./sync')).syncMounts(mountPoints, stateDir);
    });
  program
    .command('pin [dirs...]')
    .description('keep these directories of a mount for use without the server (default: list the pins)')
    .option('--json', 'print the list as JSON')
    .action((dirs: string[], { json = false }: { json?: boolean }) => {
      outcome = (require('./pin') as typeof import('./pin')).pinDirectories(dirs, json);
    });
  program
    .command('unpin <dirs...>')
    .description('stop keeping these directories')
    .action((dirs: string[]) => {
      outcome = (require('./pin') as typeof import('./pin')).unpinDirectories(dirs);
    });
  program
    .command('conflicts [mountpoints...]')
    .description('list the conflicts and refused changes (default: of all mounts)')
    .option('--json', 'print JSON')
    .option(...STATE_DIR)
    .action((mountPoints: string[], { json = false, stateDir }: StateFlag & { json?: boolean }) => {
      outcome = (require('./conflicts/list') as typeof import('./conflicts/list')).listConflicts(
        mountPoints,
        json,
        stateDir,
      );
    });
  program
    .command('resolve <paths...>')
    .description('settle the conflicts at these paths')
    .option('--keep <version>', "mine, theirs, or both, which puts mine beside the server's")
    .option(...STATE_DIR)
    .action((paths: string[], { keep, stateDir }: StateFlag & { keep?: string }) => {
      outcome = (require('./conflicts/resolve') as typeof import('./conflicts/resolve')).resolveConflicts(
        paths,
        keep,
        stateDir,
      );
    });
  program
    .command('doctor [files...]')
    .description('say what is missing and how to mend it')
    .option('--server <host>', 'try this server in place of the settings files')
    .option('--port <port>', 'its port (default: 5555)')
    .option('--key-file <file>', 'its key')
    .option(...STATE_DIR)
    .action((files: string[], { stateDir, ...flags }: DoctorFlags & StateFlag) => {
      outcome = (require('./doctor/doctor') as typeof import('./doctor/doctor')).runDoctor(
        files,
        flags,
        stateDir,
      );
    });

  if (args.length === 0) {
    throw new Failure('name a command, such as share, join, status or doctor. See netfs --help', 'usage');
  }
  program.parse(args, { from: 'user' });
  return await Promise.resolve(outcome);
}
