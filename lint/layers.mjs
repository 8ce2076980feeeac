// Which folder may import which, and what each may touch. docs/architecture.md gives the reasons.

const FOUNDATIONS = ['protocol', 'transport', 'platform', 'config', 'delta'];

/** What each folder under src/ may import, beside itself. */
const TOP_FOLDERS = {
  protocol: [],
  transport: ['protocol', 'platform'],
  delta: ['protocol', 'platform'],
  platform: [],
  config: ['platform'],
  server: FOUNDATIONS,
  client: FOUNDATIONS,
  cli: [...FOUNDATIONS, 'server', 'client'],
};

/** The same for the folders of these two, from the top down. A path to a file allows only that file. */
const INNER_FOLDERS = {
  client: {
    fuse: ['callers/callers', 'replaying', 'file-system', 'kernel-cache'],
    callers: ['file-system', 'errors'],
    operations: [
      'acl',
      'file-system',
      'kernel-cache',
      'errors',
      'types',
      'reads/reads',
      'changes/changes',
      'remote',
      'cache/cache',
    ],
    watch: [
      'replaying',
      'file-system',
      'kernel-cache',
      'errors',
      'types',
      'reads/reads',
      'remote/remote',
      'cache/cache',
    ],
    'watch-helper': ['replaying'],
    pins: [
      'acl',
      'errors',
      'types',
      'pin-store',
      'changes/changes',
      'remote',
      'cache/cache',
      'disk-cache/server-blocks',
      'journal/journal',
      'journal/file-names',
    ],
    reads: ['kernel-cache', 'errors', 'types', 'remote', 'cache/cache', 'disk-cache/server-blocks'],
    changes: ['file-system', 'errors', 'types', 'remote', 'cache/cache', 'journal/journal', 'compat'],
    remote: ['errors', 'session', 'cache/cache'],
    session: ['errors'],
    cache: ['kernel-cache'],
    'pin-store': ['errors', 'cache/cache', 'journal'],
    'disk-cache': ['types', 'compat'],
    journal: ['compat'],
    compat: [],
  },
  cli: {
    bin: ['run', 'commands', 'arguments', 'service', 'units'],
    commands: ['run', 'arguments', 'service', 'units', 'status'],
    service: ['run', 'arguments', 'status'],
    units: ['run', 'status'],
    arguments: [],
    status: [],
  },
};

const forbid = (selector, message) => [{ selector, message }];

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
  return sources.flatMap((source) => forbid(`${source}[value=/${escaped}/]`, message));
}

const PLAIN_CODE = [
  ...forbid('ReturnStatement > UnaryExpression[operator="void"]', 'Write the statement, and then return.'),
  ...forbid('ObjectExpression > SpreadElement > ObjectExpression', 'List these properties directly.'),
];

const NO_OWN_TIME_OR_LINK = [
  ...forbid(
    ':matches(CallExpression > Identifier.callee, MemberExpression > Identifier.object)' +
      '[name=/^(setTimeout|setInterval|setImmediate|performance|Date)$/]',
    'Use the Clock that is passed in, or the simulation cannot replay this.',
  ),
  ...forbid('MemberExpression[object.name="Math"][property.name="random"]', 'Use Network.random.'),
  ...forbidModules('^(node:)?(timers|net|tls)(/|$)', 'Time and the link are passed in.'),
];

const NO_IO = [
  ...forbidModules('^node:|/(transport|config)/|/platform/(?!clock$)', 'The cache does no I/O.'),
  ...forbid(':matches(:function[async=true], Identifier[name="Promise"])', 'The cache never waits.'),
];

const TRUST_FIELD =
  '/Until$|^(dataVersion|listingVersion|kernelPages|kernelAgrees|isWatchLong|hadAllNames)$/';
const NO_TRUST_FIELDS = forbid(
  `:matches(MemberExpression[property.name=${TRUST_FIELD}], Property[key.name=${TRUST_FIELD}])`,
  'Only cache/trust.ts reads or sets what is trusted. Add a method there.',
);
const NO_TELLING_TIME = forbid(
  'MemberExpression[property.name="now"]',
  'Only cache/trust.ts compares with the time.',
);
const NO_SENDING_CHANGES = forbid(
  ':matches(TSTypeReference[typeName.name="Remote"], NewExpression[callee.name="Remote"]) > TSTypeParameterInstantiation',
  'Changes reach the server only through changes/sender.ts.',
);

function importRules(top, inner, depth) {
  const rules = Object.keys(TOP_FOLDERS)
    .filter((other) => other !== top && !TOP_FOLDERS[top].includes(other))
    .flatMap((other) => forbidModules(`^(\\.\\./)+${other}(/|$)`, `${top}/ may not import ${other}/.`));
  const allowed = INNER_FOLDERS[top]?.[inner];
  if (allowed) {
    const known = ['\\.\\.', ...allowed].join('|');
    const message = `In ${top}/, ${inner}/ may import only: ${allowed.join(', ') || 'its own files'}.`;
    rules.push(...forbidModules(`^(\\.\\./){${depth}}(?!(${known})(/|$))`, message));
    rules.push(...forbidModules(`^(\\.\\./)+${top}/`, message));
  }
  if (inner !== 'fuse') rules.push(...forbidModules('^fuse-native', 'Only client/fuse/ knows FUSE.'));
  if (top === 'protocol')
    rules.push(...forbidModules('^(node:)?(fs|net|tls|child_process)(/|$)', 'protocol/ does no I/O.'));
  return rules;
}

function clientRules(path, inner) {
  const isTrust = path === 'client/cache/trust.ts';
  const meetsTheSystem = inner === 'fuse' || /^client\/(mount|ending|probe|join)\.ts$/.test(path);
  return [
    ...(meetsTheSystem ? [] : NO_OWN_TIME_OR_LINK),
    ...(inner === 'cache' ? NO_IO : []),
    ...(inner === 'cache' && !isTrust ? NO_TELLING_TIME : []),
    ...(isTrust ? [] : NO_TRUST_FIELDS),
    ...(path === 'client/changes/sender.ts' ? [] : NO_SENDING_CHANGES),
  ];
}

/** `path` is from src/. */
function restrictionsOf(path) {
  const [top, ...folders] = path.split('/').slice(0, -1);
  const [inner] = folders;
  const isUnplaced = !(top in TOP_FOLDERS) || (inner && top in INNER_FOLDERS && !INNER_FOLDERS[top][inner]);
  if (isUnplaced) return forbid('Program', 'Give this folder its place in lint/layers.mjs.');
  return [
    ...PLAIN_CODE,
    ...importRules(top, inner, folders.length),
    ...(top === 'delta' ? NO_OWN_TIME_OR_LINK : []),
    ...(top === 'client' ? clientRules(path, inner) : []),
  ];
}

export const layers = (sourceDirectory) => ({
  create(context) {
    const listeners = {};
    for (const { selector, message } of restrictionsOf(context.filename.slice(sourceDirectory.length + 1))) {
      listeners[selector] = (node) => context.report({ node, message });
    }
    return listeners;
  },
});
