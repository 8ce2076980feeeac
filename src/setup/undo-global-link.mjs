// For `npm install -g GIT-URL`, npm prepares a temporary clone with an inner `npm install` that
// inherits --global. That moves the half-made package aside and links the clone in its place, so
// the install would end as a dangling link. This puts the package back.
//
// package.json bundles one small dependency for the same reason: npm then unpacks NetFS before
// the other dependencies, and none of them is being written while the directory is away.
import fs from 'node:fs';
import path from 'node:path';

const { _PACOTE_NO_PREPARE_: isPreparingClone, npm_config_global_prefix: prefix } = process.env;

/** @param {string} link */
function isLinkToHere(link) {
  return (
    fs.existsSync(link) && fs.lstatSync(link).isSymbolicLink() && fs.realpathSync(link) === process.cwd()
  );
}

const modules = path.join(prefix ?? '', 'lib/node_modules');
const installed = path.join(modules, 'netfs');

if (isPreparingClone && isLinkToHere(installed)) {
  const movedAside = fs.readdirSync(modules).find((name) => /^\.netfs-\w{8}$/.test(name));
  fs.unlinkSync(installed);
  if (movedAside) fs.renameSync(path.join(modules, movedAside), installed);
  else fs.mkdirSync(installed);
}
