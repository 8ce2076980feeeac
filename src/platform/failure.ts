/** A fault that the user can mend. Its message is one line that names the cause and the cure. */
export class Failure extends Error {
  constructor(
    message: string,
    readonly kind: 'runtime' | 'usage' = 'runtime',
  ) {
    super(message);
  }
}
