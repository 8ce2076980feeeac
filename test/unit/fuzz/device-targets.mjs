// The files in which a server keeps its devices.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { Registry } from '../../../dist/server/devices/registry.js';
import { DeviceStore } from '../../../dist/server/devices/store.js';
import { writeSparse } from './sparse-file.mjs';

function readRegistry(dir) {
  const errors = [];
  const registry = new Registry(dir, {
    log: { error: (message) => errors.push(message) },
    withStartingRights: (work) => work(),
    onChanged() {},
  });
  registry.refresh();
  return { credentials: registry.credentials, errors };
}

/** A device, a restricted one, a revoked one, an open invitation and the three that they have used. */
function makeDevices(dir) {
  const store = new DeviceStore(dir);
  for (const name of ['laptop', 'phone', null]) store.invite(name);
  store.invite('tv', { readOnly: true, path: 'photos/2026' });
  for (const invitation of store.read()) if (invitation.name) store.redeem(invitation, 'host');
  store.end(store.read().find(({ state, name }) => state === 'device' && name === 'phone'));
  return store.read();
}

const accessOf = ({ id, state, rights, key }) => ({ id, state, rights, key: Buffer.from(key, 'hex') });
const byId = (a, b) => a.id.localeCompare(b.id);

export function deviceFiles({ dir }) {
  const credentials = makeDevices(dir).sort((a, b) =>
    `${a.state} ${a.name}`.localeCompare(`${b.state} ${b.name}`),
  );
  const files = credentials.map(({ id, state, revision }) =>
    join(dir, `${id}.${state}${revision ? `-${revision}` : ''}`),
  );
  return {
    samples: files.map((file) => fs.readFileSync(file)),
    check(input, { sample, index, intact, random }) {
      (!intact && random.chance(0.01) ? writeSparse : fs.writeFileSync)(files[index], input);
      const found = readRegistry(dir);
      // Damage to its time may have ended an invitation.
      fs.rmSync(join(dir, `${credentials[index].id}.expired`), { force: true });
      fs.writeFileSync(files[index], sample);
      const isKept = found.credentials.some(({ id }) => id === credentials[index].id);
      const expected = credentials.filter((_, at) => isKept || at !== index);
      assert.deepEqual(found.credentials.map(accessOf).sort(byId), expected.map(accessOf).sort(byId));
      assert.equal(
        found.errors.some((error) => error.includes(files[index])),
        !isKept,
      );
      assert.ok(isKept || !intact);
      return isKept ? 'accepted' : 'reported';
    },
  };
}

export function lastSeenFile({ dir }) {
  const device = makeDevices(dir).find(({ state }) => state === 'device');
  const [store, file] = [new DeviceStore(dir), join(dir, `${device.id}.seen`)];
  store.noteSeen(device.id, '192.0.2.7');
  return {
    samples: [fs.readFileSync(file)],
    check(input, { intact, random }) {
      (!intact && random.chance(0.01) ? writeSparse : fs.writeFileSync)(file, input);
      const seen = store.lastSeen(device);
      assert.ok(readRegistry(dir).credentials.some(({ id }) => id === device.id));
      if (intact) assert.equal(seen.address, '192.0.2.7');
      if (!seen) return 'unknown';
      assert.ok(Number.isFinite(Date.parse(seen.at)) && typeof seen.address === 'string');
      return 'accepted';
    },
  };
}
