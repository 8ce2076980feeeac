import { writeNewKey } from '../../config/key-file';
import { absolutePath } from '../../config/locations';
import { Failure } from '../../platform/failure';
import { EXIT, print } from '../run';

const PROBLEMS: Record<string, string> = {
  EEXIST:
    'it exists, and a new key would lock out those who hold it. Remove it first, or choose another name',
  ENOENT: 'its directory does not exist. Create that first',
  EACCES: 'permission denied. Choose another place, or use sudo',
};

export function makeKey(name: string): number {
  const file = absolutePath(name);
  try {
    writeNewKey(file);
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException;
    throw new Failure(`cannot create the key ${file}: ${PROBLEMS[code] ?? message}`);
  }
  print(
    `Wrote a new key to ${file}.`,
    'Copy it to each client (scp -p keeps it private), and name it with --key-file or keyFile on both sides.',
  );
  return EXIT.success;
}
