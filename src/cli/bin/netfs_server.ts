import { runCommand } from '../run';
import { runServer } from '../server-command';

runCommand('netfs_server', () => runServer(process.argv.slice(2)));
