import { runCommand } from '../run';
import { runTool } from '../commands/netfs';

runCommand('netfs', () => runTool(process.argv.slice(2)));
