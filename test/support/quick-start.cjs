// The tests start NetFS's commands thousands of times, and half of each start goes on finding and compiling modules.
// Run as a program, this file saves that work. Loaded with --require, it uses what was saved.
// Node 22 has NODE_COMPILE_CACHE for the compiling, but Node 20 does not.
const {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  statSync,
  writeFileSync,
} = require('node:fs');
const Module = require('node:module');
const { dirname, join } = require('node:path');
const { deserialize, serialize } = require('node:v8');
const { Script } = require('node:vm');

const CHECKOUT = join(__dirname, '../..');
const SAVED = join(CHECKOUT, 'build/quick-start');

const resolveAsUsual = Module._resolveFilename.bind(Module);
const loadAsUsual = Module._extensions['.js'];
const keyOf = (request, parent) => `${parent?.path}\0${request}`;
const versionOf = (file) => statSync(file).mtimeMs;

function compile(filename, cachedData) {
  return new Script(Module.wrap(readFileSync(filename, 'utf8')), { filename, cachedData });
}

function evaluate(script, module) {
  const { exports, filename, path } = module;
  script
    .runInThisContext()
    .call(exports, exports, (request) => module.require(request), module, filename, path);
}

/** These load most of the other modules, and start nothing. */
function roots() {
  const commands = readdirSync(join(CHECKOUT, 'src/cli/commands'), { recursive: true })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => `cli/commands/${name.slice(0, -3)}`);
  const own = [...commands, 'cli/arguments/mount-plan', 'config/toml-file', 'server/worker'];
  return [...own.map((path) => join(CHECKOUT, 'dist', path)), 'winston', 'fuse-native'];
}

function save() {
  const [resolved, scripts] = [new Map(), new Map()];
  Module._resolveFilename = (request, parent, ...others) => {
    const file = resolveAsUsual(request, parent, ...others);
    resolved.set(keyOf(request, parent), file);
    return file;
  };
  Module._extensions['.js'] = (module, file) => {
    // evaluate() has only a plain require() to offer.
    if (/^import\b|\bimport\(|\brequire\.\w/m.test(readFileSync(file, 'utf8')))
      return loadAsUsual(module, file);
    scripts.set(file, compile(file));
    evaluate(scripts.get(file), module);
  };
  for (const root of roots()) require(root);

  // Taken now, the code includes the functions that loading has called.
  const compiled = new Map(
    [...scripts].map(([file, script]) => [
      file,
      { version: versionOf(file), code: script.createCachedData() },
    ]),
  );
  mkdirSync(dirname(SAVED), { recursive: true });
  writeFileSync(`${SAVED}.${process.pid}`, serialize({ resolved, compiled }));
  renameSync(`${SAVED}.${process.pid}`, SAVED);
}

function useSaved() {
  const { resolved, compiled } = deserialize(readFileSync(SAVED));
  Module._resolveFilename = (request, parent, ...others) => {
    const file = resolved.get(keyOf(request, parent));
    return file && (compiled.has(file) || existsSync(file))
      ? file
      : resolveAsUsual(request, parent, ...others);
  };
  Module._extensions['.js'] = (module, file) => {
    const saved = compiled.get(file);
    // V8 refuses another Node's code, but of the source it checks only the length.
    if (saved?.version === versionOf(file)) evaluate(compile(file, saved.code), module);
    else loadAsUsual(module, file);
  };
}

if (require.main === module) save();
else {
  if (existsSync(SAVED)) useSaved();
  // Forked workers get this file too, but disk threads do not: their account may be unable to reach it.
  process.env.NODE_OPTIONS =
    process.env.NODE_OPTIONS?.replace(`--require=${JSON.stringify(__filename)}`, '') ?? '';
  if (!process.execArgv.includes(__filename)) process.execArgv.push('--require', __filename);
}
