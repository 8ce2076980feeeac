// This folder owns the settings: finding, reading and checking them. Each is declared once, here, and TOML
// keys, flags, help and messages all derive from these two schemas.
//
// The trade-off: an unknown key stops the start, since a misspelt one could leave files unprotected.
import { availableParallelism } from 'node:os';
import { z } from 'zod';
import * as values from './values';

export interface SettingFacts extends Omit<values.ValueKind, 'schema'> {
  help: string;
}

const facts = z.registry<SettingFacts>();

function described<Schema extends z.ZodType>(schema: Schema, kind: values.ValueKind, help: string): Schema {
  const { expected, form, placeholder } = kind;
  facts.add<z.ZodType>(schema, { expected, form, placeholder, help });
  return schema;
}

function required<Schema extends z.ZodType>(kind: values.ValueKind<Schema>, help: string) {
  return described(kind.schema.nonoptional(), kind, help);
}

function optional<Schema extends z.ZodType>(kind: values.ValueKind<Schema>, help: string) {
  return described(kind.schema.optional(), kind, help);
}

function defaulted<Schema extends z.ZodType>(
  kind: values.ValueKind<Schema>,
  fallback: z.util.NoUndefined<z.output<Schema>>,
  help: string,
) {
  return described(kind.schema.default(fallback), kind, help);
}

export const DEFAULT_PORT = 5555;
const MOST_WORKERS = 256;

const port = defaulted(values.port, DEFAULT_PORT, `TCP port (default: ${DEFAULT_PORT})`);
const keyFile = optional(values.path('file'), 'shared key from "netfs keygen": authenticates and encrypts');
const logLevel = defaulted(
  { ...values.oneOf('error', 'warn', 'info', 'debug'), placeholder: 'level' },
  'info',
  'error, warn, info or debug (default: info)',
);

const serverSchema = z.strictObject({
  root: required(values.path('dir'), 'the exported directory'),
  port,
  listen: defaulted(values.hosts, [], 'address to listen on; may repeat (default: all, IPv4 and IPv6)'),
  readWrite: defaulted(values.onOff, false, 'let clients change files (default: read-only)'),
  user: optional(
    values.account,
    "account that files are accessed as (default: yours; under root, the directory's owner)",
  ),
  keyFile,
  allow: optional(
    values.addressRanges,
    'address range that may connect; may repeat (default: anyone with a key, private networks without)',
  ),
  insecure: defaulted(values.onOff, false, 'permit writing without a key beyond loopback'),
  workers: defaulted(
    values.wholeNumber('count', 1, MOST_WORKERS),
    Math.min(availableParallelism(), MOST_WORKERS),
    'worker processes (default: one for each core)',
  ),
  cluster: optional(
    values.clusterName,
    'servers with this name and key serve the same files (default: none)',
  ),
  logLevel,
});

const clientSchema = z.strictObject({
  server: required(values.host, "the server's name or address"),
  port,
  fallback: defaulted(values.addresses, [], 'another address that serves the same files; may repeat'),
  mountPoint: required(values.path('dir'), 'the directory to mount on'),
  path: optional(values.subdirectory, "mount this directory of the export (default: the export's root)"),
  readWrite: defaulted(values.onOff, true, "follow the server's write switch (the default)"),
  user: optional(values.account, "local account that the server's account appears as (default: yours)"),
  idMap: defaulted(
    values.oneOf('user', 'identity'),
    'user',
    'user: unmapped ids show as root (the default); identity: ids pass unchanged',
  ),
  uidMap: defaulted(values.idPairs, [], 'one more pair of user ids; may repeat'),
  gidMap: defaulted(values.idPairs, [], 'one more pair of group ids; may repeat'),
  keyFile,
  allowOther: defaulted(values.onOff, false, 'let other local users in, with the kernel checking modes'),
  containSymlinks: defaulted(values.onOff, false, 'refuse to follow a link that leads out of the mount'),
  timeout: defaulted(values.seconds, 30, 'how long a call waits for an unreachable server (default: 30)'),
  consistency: defaulted(
    values.oneOf('cached', 'strict'),
    'cached',
    'strict asks the server at every open and lookup (default: cached)',
  ),
  cacheSize: defaulted(values.size, 128 * 1024 * 1024, 'memory for cached data (default: 128MiB)'),
  cacheDir: optional(values.path('dir'), 'keep file data there, across mounts (default: none)'),
  diskCacheSize: defaulted(values.size, 2 * 1024 ** 3, 'the most that cacheDir may hold (default: 2GiB)'),
  compression: defaulted(
    values.oneOf('auto', 'off'),
    'auto',
    'auto compresses where that is faster (the default)',
  ),
  offlineReads: defaulted(
    values.onOff,
    false,
    'while the server is away, answer from the cache whatever its age',
  ),
  writeBack: defaulted(values.onOff, false, 'let changes return before the server has answered'),
  stateDir: optional(
    values.path('dir'),
    'for the write-back journal and rescued files (default: ~/.local/state/netfs)',
  ),
  watchEvents: defaulted(values.onOff, true, 'raise inotify events for changes made elsewhere (the default)'),
  logLevel,
});

export const SCHEMAS = { server: serverSchema, client: clientSchema };

export type Role = keyof typeof SCHEMAS;
export type Settings<R extends Role> = z.output<(typeof SCHEMAS)[R]>;

/** A role's settings by key, in the order of its schema. */
export function settingsOf(role: Role): Map<string, SettingFacts> {
  const schemas = Object.entries<z.ZodType>(SCHEMAS[role].shape);
  return new Map(schemas.map(([key, schema]) => [key, facts.get(schema)!]));
}

export function flagOf(key: string): string {
  return `--${key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}
