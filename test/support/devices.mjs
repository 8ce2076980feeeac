// A server whose devices are made and changed in its files, which is much faster than with the commands.
import { DeviceStore, deviceDirectoryOf } from '../../dist/server/devices/store.js';
import { makeKey } from './commands.mjs';
import { connectRaw } from './raw-client.mjs';
import { startServer } from './server.mjs';

export async function startWithDevices(t, options = {}) {
  const config = { keyFile: await makeKey(t), readWrite: true };
  const server = await startServer(t, { config, ...options });
  const store = new DeviceStore(deviceDirectoryOf(server.configFile));
  const find = (name, state) => store.read().find((each) => each.name === name && each.state === state);
  const addDevice = (name, given = {}) => {
    store.invite(name, { readOnly: false, path: '', ...given });
    const { key } = store.redeem(find(name, 'invitation'), '');
    return {
      key,
      connect: (more, scope = t) => connectRaw(scope, server, { key, ...more }),
      grant(changed) {
        const device = find(name, 'device');
        store.grant(device, { ...device.rights, ...changed });
      },
    };
  };
  return { server, config, addDevice };
}
