// The relay in a process of its own, so that a busy caller cannot add to its delay.
// By hand: node relay-process.mjs '{"targetPort": 5555, "port": 5556, "roundTripMs": 10}'
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { startRelay } from './relay.mjs';

const THIS_FILE = fileURLToPath(import.meta.url);

/** Takes the options of `startRelay`, except `tap`. */
export async function startRelayProcess(options) {
  const child = fork(THIS_FILE, [JSON.stringify(options)], { execArgv: [] });
  const exited = once(child, 'exit');
  const nextMessage = async () => {
    const [message] = await Promise.race([once(child, 'message'), exited]);
    if (child.exitCode !== null || child.signalCode !== null) throw new Error('the relay ended');
    return message;
  };
  const port = await nextMessage();
  return {
    port,
    pid: child.pid,
    counts() {
      child.send('counts');
      return nextMessage();
    },
    async close() {
      child.kill();
      await exited;
    },
  };
}

if (process.argv[1] === THIS_FILE) {
  const relay = await startRelay(JSON.parse(process.argv[2]));
  process.on('message', () => process.send(relay.counts()));
  process.on('disconnect', () => process.exit());
  if (process.send) process.send(relay.port);
  else console.log(`listening on 127.0.0.1:${relay.port}`);
}
