// Loaded into a test's server with --require, since not every kernel has a FAT driver. The disk at STAND_IN_AT
// then has the type STAND_IN_TYPE in the mount table, and gives its mtime as ctime, as Linux's FAT drivers do.
const { statSync } = require('node:fs');
const mountTable = require('../../../dist/platform/mount-table.js');
const stat = require('../../../dist/platform/stat.js');

const { readMountTable } = mountTable;
const { statAt } = stat;
const device = statSync(process.env.STAND_IN_AT).dev;

mountTable.readMountTable = () =>
  readMountTable().map((mount) =>
    mount.device === device ? { ...mount, type: process.env.STAND_IN_TYPE } : mount,
  );

stat.statAt = (...file) => {
  const found = statAt(...file);
  return found.device === device ? { ...found, ctime: found.mtime } : found;
};
