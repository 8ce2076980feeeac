import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);

/** A compiled module of NetFS, by its path under src/. */
export const product = (path) => require(`../../dist/${path}.js`);
