import { join } from 'node:path';
import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';
import { cacheRecords } from './lint/cache-records.mjs';
import { layers } from './lint/layers.mjs';

const source = join(import.meta.dirname, 'src');

export default typescript.config(
  { ignores: ['.node/', 'build/', 'packaging/', 'dist/'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: 'error', 'prefer-const': 'error' } },
  {
    files: ['src/**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    plugins: { netfs: { rules: { layers: layers(source), 'cache-records': cacheRecords(source) } } },
    rules: {
      'netfs/layers': 'error',
      'netfs/cache-records': 'error',
      // Start-up time counts, and require() loads a module late without starting the ES module loader.
      '@typescript-eslint/no-require-imports': 'off',
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
    },
  },
);
