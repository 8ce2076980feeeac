// What `netfs --help` and each subcommand's `--help` end with.
import type { Command } from 'commander';
import { type Role, settingsOf } from '../../config/settings';

const EXAMPLES: Record<string, string[] | undefined> = {
  share: ['sudo netfs share ~/project --read-write'],
  unshare: ['sudo netfs unshare ~/project'],
  join: [
    'sudo netfs join netfs://... /mnt/pi',
    'sudo netfs join netfs://... /mnt/pi --write-back --disk-cache-size=10GiB',
  ],
  leave: ['sudo netfs leave /mnt/pi'],
  set: ['sudo netfs set ~/project readWrite=true', 'sudo netfs set /mnt/pi writeBack=true timeout='],
  invite: ['sudo netfs invite laptop', 'sudo netfs invite tv --read-only --path=photos'],
  grant: ['sudo netfs grant tv --read-only --path=photos', 'sudo netfs grant laptop --read-write --path=.'],
  devices: ['sudo netfs devices'],
  revoke: ['sudo netfs revoke laptop'],
  keygen: ['netfs keygen ~/netfs.key'],
  check: ['netfs check /etc/netfs/server.toml'],
  status: ['netfs status --json'],
  sync: ['netfs sync /mnt/pi'],
  pin: ['netfs pin /mnt/pi/project'],
  unpin: ['netfs unpin /mnt/pi/project'],
  conflicts: ['netfs conflicts /mnt/pi'],
  resolve: ['netfs resolve /mnt/pi/notes.txt --keep=both'],
  doctor: ['sudo netfs doctor', 'netfs doctor --server=pi.local --key-file ~/netfs.key'],
};

const FIRST_STEPS = ['share', 'join', 'invite', 'set', 'status', 'pin'];
const KEYS_PER_LINE = 6;

const examplesText = (lines: string[]): string =>
  ['', 'Examples:', ...lines.map((line) => `  ${line}`)].join('\n');

/** The shells' completions read these lines. */
function keysText(role: Role, of: string): string {
  const keys = [...settingsOf(role).keys()].map(
    (key, at) => `${at % KEYS_PER_LINE === 0 ? '\n  ' : ' '}${key}=`,
  );
  return `\nKeys of ${of}, as in netfs_${role} --help:${keys.join('')}`;
}

export function addExamples(program: Command): void {
  for (const command of program.commands) {
    const lines = EXAMPLES[command.name()];
    if (command.name() === 'set') {
      const keys = `${keysText('server', 'an export')}\n${keysText('client', 'a mount')}`;
      command.addHelpText(
        'after',
        `${keys}\n\nA list has commas between its items. An empty value brings the default back.`,
      );
    }
    command.addHelpText('after', examplesText(lines ?? []));
  }
  const others =
    'netfs_server exports a directory, and netfs_client mounts it. Each command has its own --help.';
  program.addHelpText(
    'after',
    `${examplesText(FIRST_STEPS.flatMap((name) => EXAMPLES[name]?.at(0) ?? []))}\n\n${others}`,
  );
}
