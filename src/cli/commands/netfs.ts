// This folder owns what each command does, one to a file. This one is `netfs` with its subcommands.
//
// The trade-off: each is loaded only when it runs, so that a broken part spares the others.
import { Failure } from '../../platform/failure';
import { createCommand } from '../arguments/arguments';
import type { DoctorFlags } from './doctor/doctor';
import { EXIT } from '../run';

const EXAMPLES = `
Examples:
  netfs keygen ~/netfs.key
  netfs check /etc/netfs/server.toml
  netfs status --json
  netfs sync /mnt/pi
  netfs doctor --server=pi.local --key-file ~/netfs.key

netfs_server exports a directory, and netfs_client mounts it. Each has its own --help.`;

export async function runTool(args: string[]): Promise<number> {
  let outcome: number | Promise<number> = EXIT.success;
  const program = createCommand('netfs')
    .description('Makes keys for NetFS, checks its settings, and shows how it is doing.')
    .helpCommand('help [command]', "print a command's help")
    .addHelpText('after', EXAMPLES);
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
    .action(({ json = false }: { json?: boolean }) => {
      outcome = (require('./status') as typeof import('./status')).showStatus(json);
    });
  program
    .command('sync [mountpoints...]')
    .description('wait until the server has every change (default: of all mounts)')
    .action((mountPoints: string[]) => {
      outcome = (require('./sync') as typeof import('./sync')).syncMounts(mountPoints);
    });
  program
    .command('doctor [files...]')
    .description('say what is missing and how to mend it')
    .option('--server <host>', 'try this server in place of the settings files')
    .option('--port <port>', 'its port (default: 5555)')
    .option('--key-file <file>', 'its key')
    .action((files: string[], flags: DoctorFlags) => {
      outcome = (require('./doctor/doctor') as typeof import('./doctor/doctor')).runDoctor(files, flags);
    });

  if (args.length === 0) {
    throw new Failure('name a command: keygen, check, status, sync or doctor. See netfs --help', 'usage');
  }
  program.parse(args, { from: 'user' });
  return await Promise.resolve(outcome);
}
