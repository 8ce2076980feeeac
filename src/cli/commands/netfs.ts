// This folder owns what each command does, one to a file. This one is `netfs` with its subcommands.
//
// The trade-off: each is loaded only when it runs, so that a broken part spares the others.
import { Option } from 'commander';
import { Failure } from '../../platform/failure';
import { addSettingFlags, collectFlags, createCommand, takeSwitchValues } from '../arguments/arguments';
import type { RightsFlags } from './devices/rights';
import { addExamples } from './examples';
import type { DoctorFlags } from './doctor/doctor';
import { EXIT } from '../run';

const SERVER_CONFIG = ['-c, --config <file>', 'for the server that runs with these settings'] as const;

const READ_ONLY = ['--read-only', 'let it only read'] as const;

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
    .helpCommand('help [command]', "print a command's help");
  const joinFlags: Record<string, unknown> = {};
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
    .command('unshare <dir>')
    .description('undo share: remove its unit, settings and keys, and leave the files alone')
    .action((dir: string) => {
      outcome = (require('./appliance/unshare') as typeof import('./appliance/unshare')).unshareDirectory(
        dir,
      );
    });
  const join = program
    .command('join <invitation> <mountpoint>')
    .description('get a key for this device, and mount the export at every boot');
  addSettingFlags(join, 'client', 'write these settings and a key beside them, and start nothing').action(
    (invitation: string, mountPoint: string, { config }: ConfigFlag) => {
      collectFlags(join, 'client', joinFlags, [['mountPoint', mountPoint]]);
      outcome = (require('./appliance/join') as typeof import('./appliance/join')).joinExport(
        invitation,
        joinFlags,
        config,
      );
    },
  );
  program
    .command('leave <mountpoint>')
    .description('undo join: unmount, and remove the unit, settings, key and cache')
    .action((mountPoint: string) => {
      outcome = (require('./appliance/leave') as typeof import('./appliance/leave')).leaveMount(mountPoint);
    });
  program
    .command('set <dir> <key=value...>')
    .description('change settings of the export or mount at that directory, and put them into effect')
    .option('-c, --config <file>', 'change these settings, and touch no unit')
    .action((dir: string, assignments: string[], { config }: ConfigFlag) => {
      outcome = (require('./appliance/set') as typeof import('./appliance/set')).changeSettings(
        dir,
        assignments,
        config,
      );
    });
  program
    .command('invite <device>')
    .description('print the command with which one more device joins')
    .option(...READ_ONLY)
    .option('--path <dir>', "let it see only this directory, given from the export's root")
    .option(...SERVER_CONFIG)
    .action((device: string, { config, ...rights }: ConfigFlag & RightsFlags) => {
      outcome = (require('./devices/invite') as typeof import('./devices/invite')).inviteDevice(
        device,
        rights,
        config,
      );
    });
  program
    .command('grant <device>')
    .description("change a device's rights")
    .option(...READ_ONLY)
    .addOption(
      new Option('--read-write', 'let it change files, if the export allows that').conflicts('readOnly'),
    )
    .option('--path <dir>', 'let it see only this directory, or with . the whole export')
    .option(...SERVER_CONFIG)
    .action((device: string, { config, ...rights }: ConfigFlag & RightsFlags) => {
      outcome = (require('./devices/grant') as typeof import('./devices/grant')).grantRights(
        device,
        rights,
        config,
      );
    });
  program
    .command('devices')
    .description('list the devices, their rights, and when each was last seen')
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
  addExamples(program);
  program.parse(args[0] === 'join' ? takeSwitchValues('client', args, joinFlags) : args, { from: 'user' });
  return await Promise.resolve(outcome);
}
