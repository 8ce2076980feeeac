/** The AT_* constants of the system calls that take a directory and a name. */
export const At = {
  workingDirectory: -100,
  noFollow: 0x100,
  removeDirectory: 0x200,
  handleForIdentity: 0x200,
  follow: 0x400,
  noAutomount: 0x800,
  emptyPath: 0x1000,
  dontSync: 0x4000,
} as const;
