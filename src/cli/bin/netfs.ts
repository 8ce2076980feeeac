import { runCommand } from '../run';
import { runTool } from '../tool-command';

runCommand('netfs', () => runTool(process.argv.slice(2)));
