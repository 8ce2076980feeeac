// This folder owns command lines, including the options that mount(8) passes.
//
// The trade-off: flags are made from the settings' schemas, so they all look alike and none can be missing.
import { Command, CommanderError, Option } from 'commander';
import type { SettingSources } from '../../config/load';
import { absolutePath, configDirectories, findConfigFile } from '../../config/locations';
import { flagOf, settingsOf, type Role } from '../../config/settings';
import { Failure } from '../../platform/failure';
import { RELEASE } from '../../platform/release';

export function createCommand(name: string): Command {
  return new Command(name)
    .version(`${name} ${RELEASE}`, '-V, --version', 'print the version')
    .helpOption('-h, --help', 'print this help')
    .configureOutput({ outputError: () => {} })
    .exitOverride((error: CommanderError) => {
      if (error.exitCode === 0) process.exit(0);
      const reason = error.message.replace(/^error: /, '').replace(/\n\((Did you mean .*)\)$/, '. $1');
      const sentence = /[.?]$/.test(reason) ? reason : `${reason}.`;
      throw new Failure(`${sentence} See ${name} --help`, 'usage');
    });
}

const SWITCH_OFF_HELP: Partial<Record<`${Role}.${string}`, string>> = {
  'server.readWrite': 'stay read-only, whatever the settings file says',
  'client.readWrite': 'keep this mount read-only',
};

/** Adds `--config` and a flag for each of the role's settings. */
export function addSettingFlags(
  command: Command,
  role: Role,
  configHelp = 'read settings from a TOML file; flags win over it',
): Command {
  command.option('-c, --config <file>', configHelp);
  for (const [key, { form, placeholder, help }] of settingsOf(role)) {
    const flag = flagOf(key);
    if (form === 'switch') {
      const offHelp = SWITCH_OFF_HELP[`${role}.${key}`];
      command.option(flag, help).addOption(new Option(`--no-${flag.slice(2)}`, offHelp).hideHelp(!offHelp));
    } else if (form === 'list') {
      const append = (text: string, earlier: string[] = []) => [...earlier, ...text.split(',')];
      command.option(`${flag} <${placeholder}>`, help, append);
    } else {
      command.option(`${flag} <${placeholder}>`, help);
    }
  }
  return command;
}

/** commander cannot take `--switch=false` without letting `--switch` swallow the next word. */
export function takeSwitchValues(role: Role, args: string[], flags: Record<string, unknown>): string[] {
  const switches = [...settingsOf(role)].filter(([, { form }]) => form === 'switch').map(([key]) => key);
  const end = args.includes('--') ? args.indexOf('--') : args.length;
  return args.filter((arg, index) => {
    const key = switches.find((name) => index < end && arg.startsWith(`${flagOf(name)}=`));
    if (key) flags[key] = arg.slice(arg.indexOf('=') + 1);
    return !key;
  });
}

/** Adds the parsed command's settings to `flags`, and then the `others`, which its arguments give. */
export function collectFlags(
  command: Command,
  role: Role,
  flags: Record<string, unknown>,
  others: [key: string, value: unknown][],
): void {
  const options = command.opts<Record<string, unknown>>();
  for (const [key, value] of [
    ...[...settingsOf(role).keys()].map((key) => [key, options[key]] as const),
    ...others,
  ]) {
    if (value === undefined) continue;
    if (key in flags && flags[key] !== value)
      throw new Failure(`${flagOf(key)} is given twice. Keep one`, 'usage');
    flags[key] = value;
  }
}

/** `positionalKeys` gives the settings that so many arguments stand for. */
export function parseSettingSources(
  command: Command,
  role: Role,
  positionalKeys: (count: number) => string[],
  args: string[],
): SettingSources {
  const flags: Record<string, unknown> = {};
  command.parse(takeSwitchValues(role, args, flags), { from: 'user' });
  const options = command.opts<{ config?: string }>();
  collectFlags(
    command,
    role,
    flags,
    positionalKeys(command.args.length).map((key, index) => [key, command.args[index]]),
  );
  // Make paths absolute now, since a reload comes after the process has left this directory.
  for (const [key, { form }] of settingsOf(role)) {
    if (form === 'path' && flags[key]) flags[key] = absolutePath(flags[key] as string);
  }

  if (options.config !== undefined) return { file: absolutePath(options.config), flags };
  // An ad-hoc command must never inherit the appliance's write switch.
  if (Object.keys(flags).length > 0) return { file: undefined, flags };
  const file = findConfigFile(`${role}.toml`);
  if (file !== undefined) return { file, flags };
  const places = configDirectories().join(' or ');
  throw new Failure(
    `no arguments, and no ${role}.toml in ${places}. Usage: ${command.name()} ${command.usage()}`,
    'usage',
  );
}
