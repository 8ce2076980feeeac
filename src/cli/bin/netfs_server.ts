import { runCommand } from '../run';
import { runServer } from '../commands/server';

runCommand('netfs_server', () => runServer(process.argv.slice(2)));
