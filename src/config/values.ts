// The kinds of value that settings take. Each also accepts text, which is all that a flag can give.
import { isIP } from 'node:net';
import { z } from 'zod';

export interface ValueKind<Schema extends z.ZodType = z.ZodType> {
  schema: Schema;
  /** Completes "KEY must be ...". */
  expected: string;
  /** How a flag gives it. A switch takes no value, a list may repeat, a path is made absolute. */
  form: 'switch' | 'single' | 'list' | 'path';
  /** Stands for the value in `--help`. */
  placeholder: string;
}

function kind<Schema extends z.ZodType>(
  form: ValueKind['form'],
  placeholder: string,
  expected: string,
  schema: Schema,
): ValueKind<Schema> {
  return { form, placeholder, expected, schema };
}

/** Converts text before `schema` sees it, and lets every other type through as it is. */
function fromText<Schema extends z.ZodType>(convert: (text: string) => unknown, schema: Schema) {
  return z.preprocess((value) => (typeof value === 'string' ? convert(value.trim()) : value), schema);
}

const numberIfDecimal = (text: string) => (/^\d+(\.\d+)?$/.test(text) ? Number(text) : text);

function listOf<Schema extends z.ZodType>(item: Schema) {
  return fromText((text) => text.split(','), z.array(item));
}

export function wholeNumber(placeholder: string, least: number, most: number) {
  const schema = fromText(numberIfDecimal, z.int().min(least).max(most));
  return kind('single', placeholder, `a whole number from ${least} to ${most}`, schema);
}

export function oneOf<const Word extends string>(...words: [Word, ...Word[]]) {
  const expected = `one of ${words.map((word) => `"${word}"`).join(', ')}`;
  const schema = fromText((text) => text.toLowerCase(), z.enum(words));
  return kind('single', words.join('|'), expected, schema);
}

export const port = wholeNumber('port', 1, 65535);

export const seconds = kind(
  'single',
  'seconds',
  'a number of seconds above 0 and up to 86400',
  fromText(numberIfDecimal, z.number().positive().max(86400)),
);

export const onOff = kind('switch', '', 'true or false', z.union([z.boolean(), z.stringbool()]));

export function path(placeholder: string) {
  return kind('path', placeholder, 'a path', z.string().regex(/^[^\0]+$/));
}

const withoutIdleSteps = (text: string) =>
  text
    .split('/')
    .filter((name) => name !== '' && name !== '.')
    .join('/');

export const subdirectory = kind(
  'single',
  'subdir',
  'a path inside the export, without ".."',
  z
    .string()
    .regex(/^[^\0]{0,2000}$/)
    .transform(withoutIdleSteps)
    .refine((text) => !text.split('/').includes('..')),
);

const withoutBrackets = (text: string) => text.replace(/^\[(.*)\]$/, '$1');
const isHost = (text: string) => isIP(text) !== 0 || /^[\p{L}\p{N}_][\p{L}\p{N}_.-]*$/u.test(text);
const hostSchema = fromText(withoutBrackets, z.string().refine(isHost));

export const host = kind(
  'single',
  'host',
  'a host name or IP address, such as "pi.local" or "pi.local:5555"',
  hostSchema,
);

export const hosts = kind(
  'list',
  'address',
  'a list of IP addresses or host names, such as ["127.0.0.1", "::1"]',
  listOf(hostSchema),
);

/** A bare IPv6 address has no port. */
function parseAddress(text: string): unknown {
  const [, server = text, port] = isIP(text) ? [] : (/^(\[.*\]|[^:]*):(\d+)$/.exec(text) ?? []);
  return { server, port };
}

const address = z
  .string()
  .trim()
  .transform(parseAddress)
  .pipe(z.object({ server: hostSchema, port: port.schema.optional() }));

export const addresses = kind(
  'list',
  'host[:port]',
  'a list of up to 32 names or addresses, each with or without a port, such as ["100.64.0.7", "pi.example.org:5556"]',
  listOf(address).refine((all) => all.length <= 32),
);

export const withPorts = (given: z.output<typeof address>[], usualPort: number) =>
  given.map(({ server, port = usualPort }) => ({ server, port }));

export const clusterName = kind(
  'single',
  'name',
  'a name of up to 63 letters, digits and _.-, such as "team"',
  z
    .string()
    .trim()
    .regex(/^[\p{L}\p{N}_.-]{1,63}$/u),
);

function isAddressRange(text: string): boolean {
  const [, address = '', prefix = '0'] = /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const family = isIP(address);
  return family !== 0 && Number(prefix) <= (family === 4 ? 32 : 128);
}

export const addressRanges = kind(
  'list',
  'range',
  'a list of one or more IP addresses or ranges, such as ["192.168.1.0/24", "::1"]',
  listOf(z.string().trim().refine(isAddressRange)).refine((ranges) => ranges.length > 0),
);

/** 2^32 - 1 means "no id" to the kernel. */
const id = z.int().min(0).max(0xfffffffe);

export const account = kind(
  'single',
  'account',
  'the name or number of an account',
  fromText(numberIfDecimal, z.union([id, z.string().regex(/^[^\0:]+$/)])),
);

function parsePair(text: string): unknown {
  const match = /^(\d+):(\d+)$/.exec(text);
  return match ? { server: match[1], client: match[2] } : text;
}

const idOrDigits = fromText(numberIfDecimal, id);
const isUnique = (ids: number[]) => new Set(ids).size === ids.length;

export const idPairs = kind(
  'list',
  'server:client',
  'a list of id pairs with no id twice on one side, such as [{ server = 1001, client = 1500 }] or 1001:1500',
  listOf(fromText(parsePair, z.strictObject({ server: idOrDigits, client: idOrDigits }))).refine(
    (pairs) => isUnique(pairs.map((pair) => pair.server)) && isUnique(pairs.map((pair) => pair.client)),
  ),
);

/** K, M and G count in 1024s, as KiB does. KB, MB and GB count in 1000s. */
function parseSize(text: string): unknown {
  const match = /^(\d+(?:\.\d+)?) *(?:([kmgt])(i?b)?|b)?$/.exec(text.toLowerCase());
  if (!match) return text;
  const [, amount, prefix = ' ', suffix] = match;
  return Math.floor(Number(amount) * (suffix === 'b' ? 1000 : 1024) ** ' kmgt'.indexOf(prefix));
}

export const size = kind(
  'single',
  'size',
  'a size of at least 1 MiB, such as "128MiB"',
  fromText(parseSize, z.int().min(1e6)),
);
