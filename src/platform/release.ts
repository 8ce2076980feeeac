import { readFileSync } from 'node:fs';
import { join } from 'node:path';

export const PACKAGE_ROOT = join(__dirname, '..', '..');

const manifest = readFileSync(join(PACKAGE_ROOT, 'package.json'), 'utf8');

export const RELEASE = (JSON.parse(manifest) as { version: string }).version;
