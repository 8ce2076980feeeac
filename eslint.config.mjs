import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

const FOUNDATIONS = ['protocol', 'transport', 'platform', 'config'];

/** What each folder under src/ may import, beside itself. */
const MAY_IMPORT = {
  protocol: [],
  transport: ['protocol'],
  platform: [],
  config: [],
  server: FOUNDATIONS,
  client: FOUNDATIONS,
  cli: [...FOUNDATIONS, 'server', 'client'],
};

/** Covers `import`, `export from`, `import()`, import types and `require()`. */
function forbidModules(pattern, message) {
  const sources = [
    ':matches(ImportDeclaration, ExportNamedDeclaration, ExportAllDeclaration, ImportExpression) > Literal.source',
    'TSImportType Literal',
    'TSExternalModuleReference > Literal',
    'CallExpression[callee.name="require"] > Literal',
  ];
  // A selector's regular expression cannot hold a slash.
  const escaped = pattern.replaceAll('/', '\\x2f');
  return sources.map((source) => ({ selector: `${source}[value=/${escaped}/]`, message }));
}

function layerRules([layer, allowed]) {
  const others = Object.keys(MAY_IMPORT).filter((other) => other !== layer && !allowed.includes(other));
  const rules = others.flatMap((other) =>
    forbidModules(`^(\\.\\./)+${other}(/|$)`, `${layer}/ may not import ${other}/.`),
  );
  if (layer !== 'client') rules.push(...forbidModules('^fuse-native', 'Only client/ knows FUSE.'));
  if (layer === 'protocol') {
    rules.push(...forbidModules('^(node:)?(fs|net|tls|child_process)(/|$)', 'protocol/ does no I/O.'));
  }
  return { files: [`src/${layer}/**/*.ts`], rules: { 'no-restricted-syntax': ['error', ...rules] } };
}

export default typescript.config(
  { ignores: ['dist/'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: 'error', 'prefer-const': 'error' } },
  {
    files: ['src/**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: {
      // Start-up time counts, and require() loads a module late without starting the ES module loader.
      '@typescript-eslint/no-require-imports': 'off',
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
    },
  },
  Object.entries(MAY_IMPORT).map(layerRules),
);
