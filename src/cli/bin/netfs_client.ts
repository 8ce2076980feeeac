import { mountInBackground } from '../background';
import { runCommand } from '../run';

const args = process.argv.slice(2);
// Only a glance: the real parser and the schemas take longer to load than Node does to start.
const flags = args.includes('--') ? args.slice(0, args.indexOf('--')) : args;
const staysInForeground = flags.some((flag) => /^(-[fhV]|--(foreground|help|version)$)/.test(flag));
const plan = () => (require('../client-arguments') as typeof import('../client-arguments')).planMount(args);

runCommand('netfs_client', () =>
  staysInForeground
    ? (require('../client-command') as typeof import('../client-command')).runClient(plan())
    : mountInBackground(plan),
);
