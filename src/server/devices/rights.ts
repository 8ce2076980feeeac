// What a device may do. session/guard.ts enforces it.

export interface Rights {
  /** False leaves it to the export's switch. */
  readOnly: boolean;
  /** The directory that the device has as its root, from the export's. Empty for all of the export. */
  path: string;
}

export const ALL_RIGHTS: Rights = { readOnly: false, path: '' };

export const isRestricted = ({ readOnly, path }: Rights): boolean => readOnly || path !== '';
