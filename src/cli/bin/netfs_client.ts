import { mountInBackground } from '../service/background';
import { runCommand } from '../run';

const args = process.argv.slice(2);
// A rough check of the flags: the real parser and the schemas take longer to load than Node does to start.
const flags = args.includes('--') ? args.slice(0, args.indexOf('--')) : args;
const staysInForeground = flags.some((flag) => /^(-[fhV]|--(foreground|help|version)$)/.test(flag));
const plan = () =>
  (require('../arguments/mount-plan') as typeof import('../arguments/mount-plan')).planMount(args);

runCommand('netfs_client', () =>
  staysInForeground
    ? (require('../commands/client') as typeof import('../commands/client')).runClient(plan())
    : mountInBackground(plan),
);
