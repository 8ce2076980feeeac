// Tunes how V8 compiles this process.
import { setFlagsFromString } from 'node:v8';

/** About three times V8's own figure. */
const BYTECODE_BEFORE_OPTIMISING = 200_000;

/**
 * Node 20 optimises a function after a few hundred calls. For a tree of that many files, that takes a third of all
 * processor time and is finished too late to help. Later releases wait longer by themselves, and lack the flag.
 */
export function optimiseLater(): void {
  if (process.versions.node.startsWith('20.'))
    setFlagsFromString(`--interrupt-budget=${BYTECODE_BEFORE_OPTIMISING}`);
}
