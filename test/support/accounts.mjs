import { execFileSync } from 'node:child_process';

/** The `{ name, uid, gid }` of an account. `nobody`, `daemon` and `bin` exist on every distribution. */
export function account(name) {
  const [, , uid, gid] = execFileSync('getent', ['passwd', name], { encoding: 'utf8' }).split(':');
  return { name, uid: Number(uid), gid: Number(gid) };
}
