/** Mistakes in settings. Each is one line that says where it is and what is expected. */
export class ConfigError extends Error {
  readonly mistakes: string[];

  constructor(...mistakes: string[]) {
    super(mistakes[0]);
    this.mistakes = mistakes;
  }
}

const FILE_PROBLEMS: Record<string, string> = {
  ENOENT: 'it does not exist. Check the path',
  ENOTDIR: 'part of its path is not a directory. Check the path',
  EACCES: 'permission denied. Run as its owner, or with sudo',
};

/** Turns an error of `fs` into a ConfigError. */
export function cannotRead(what: string, error: unknown): ConfigError {
  if (error instanceof ConfigError) return error;
  const { code, message } = error as NodeJS.ErrnoException;
  return new ConfigError(`cannot read ${what}: ${FILE_PROBLEMS[code ?? ''] ?? message}`);
}
