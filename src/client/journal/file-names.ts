import { digestOf } from '../../protocol/digest';

export const hexOf = (id: string): string => Buffer.from(id, 'latin1').toString('hex');

/** For text that may be unfit for a file's name. */
export const fileNameFor = (text: string): string => hexOf(digestOf(Buffer.from(text))).slice(0, 32);
