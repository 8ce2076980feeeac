// Two Syncthing devices. A program works in one's directory, which is told to scan as soon as it has ended.
import { randomUUID } from 'node:crypto';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { freePort } from '../../test/support/server.mjs';
import { run, startDaemon, versionOf } from '../programs.mjs';

const FOLDER = 'bench';
const POLL_MS = 250;
const GIVE_UP_MS = 300_000;

/** Left to itself, Syncthing talks to the local network and to its makers' servers. */
const KEEP_TO_LOOPBACK = {
  globalAnnounceEnabled: false,
  localAnnounceEnabled: false,
  announceLANAddresses: false,
  relaysEnabled: false,
  natEnabled: false,
  stunKeepaliveStartS: 0,
  urAccepted: -1,
  crashReportingEnabled: false,
  autoUpgradeIntervalH: 0,
  startBrowser: false,
};

/** No other system is made to wait for the server's disk either. */
const AT_ITS_BEST = {
  disableFsync: true,
  pullerDelayS: 0,
  scanProgressIntervalS: -1,
  maxConcurrentWrites: 16,
};

const elements = (values) =>
  Object.entries(values)
    .map(([name, value]) => `<${name}>${value}</${name}>`)
    .join('');

/** Makes its keys. It does not run until `launch`, which first replaces the settings that came with them. */
async function createDevice(home, directory, port) {
  const configFile = join(home, 'config.xml');
  await run('syncthing', ['generate', `--home=${home}`, '--skip-port-probing']);
  const [, version, id] = /<configuration version="(\d+)".*?<device id="([^"]+)"/s.exec(
    readFileSync(configFile, 'utf8'),
  );
  const [apiAddress, apiKey] = [`127.0.0.1:${await freePort()}`, randomUUID()];
  mkdirSync(join(directory, '.stfolder'), { recursive: true });

  async function ask(method, path, query) {
    const url = `http://${apiAddress}/rest/${path}?${new URLSearchParams({ folder: FOLDER, ...query })}`;
    const reply = await fetch(url, {
      method,
      headers: { 'X-API-Key': apiKey },
      signal: AbortSignal.timeout(GIVE_UP_MS),
    });
    const text = await reply.text();
    if (!reply.ok) throw new Error(`Syncthing refused ${path}: ${text}`);
    return text && JSON.parse(text);
  }

  return {
    id,
    /** With discovery off, the address `dynamic` means that it only waits for the peer. */
    async launch(peer, address = 'dynamic') {
      const options = {
        ...KEEP_TO_LOOPBACK,
        listenAddress: `tcp://127.0.0.1:${port}`,
        setLowPriority: false,
      };
      writeFileSync(
        configFile,
        `<configuration version="${version}">
          <folder id="${FOLDER}" path="${directory}" type="sendreceive" rescanIntervalS="0" fsWatcherEnabled="false">
            <device id="${id}"/><device id="${peer.id}"/>${elements(AT_ITS_BEST)}
          </folder>
          <device id="${id}"/><device id="${peer.id}">${elements({ address })}</device>
          <gui enabled="true" tls="false">${elements({ address: apiAddress, apikey: apiKey })}</gui>
          <options>${elements(options)}</options>
        </configuration>`,
      );
      const daemon = startDaemon('syncthing', [
        'serve',
        `--home=${home}`,
        '--no-browser',
        '--no-restart',
        '--no-upgrade',
      ]);
      await daemon.waitUntil(() =>
        ask('GET', 'db/status').then(
          ({ state }) => state === 'idle',
          () => false,
        ),
      );
      return daemon;
    },
    scan: (sub = '') => ask('POST', 'db/scan', { sub }),
    pause: (peer) => ask('POST', 'system/pause', { device: peer.id }),
    /** It then dials, which by itself it does only once a minute. */
    resume: (peer) => ask('POST', 'system/resume', { device: peer.id }),
    async waitUntilKnownTo(peer) {
      for (const deadline = Date.now() + GIVE_UP_MS; Date.now() < deadline;) {
        await sleep(POLL_MS);
        const { needItems, needDeletes } = await ask('GET', 'db/completion', { device: peer.id });
        if (needItems + needDeletes === 0) return;
      }
      throw new Error('Syncthing did not finish');
    },
  };
}

async function start({ home, exported }, port) {
  const path = join(home, 'copy');
  const server = await createDevice(join(home, 'server'), exported, port);
  const client = await createDevice(join(home, 'client'), path, await freePort());

  async function mount(relayPort) {
    await server.scan();
    const daemon = await client.launch(server, `tcp://127.0.0.1:${relayPort}`);
    await server.waitUntilKnownTo(client);
    const deliver = (place) => client.scan(place).then(() => client.waitUntilKnownTo(server));
    return {
      path,
      pid: daemon.pid,
      deliver,
      leave: () => client.pause(server),
      scan: client.scan,
      comeBack: () => client.resume(server),
      unmount: daemon.stop,
    };
  }

  return { server: await server.launch(client), mount };
}

export const SYNCTHING = {
  syncthing: {
    title: 'Syncthing',
    version: () => versionOf('Syncthing', 'syncthing', '--version', /v(\d[\d.]*)/),
    start,
  },
};
