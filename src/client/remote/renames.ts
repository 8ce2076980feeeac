// The renames that the server has not answered. If their session is lost, it may have made them, so an open file
// may be under either name.
import type { Request } from '../../protocol/operations';
import { RenameFlag, type Target } from '../../protocol/structs';

const pathIn = ({ path }: Target, name: string): string => (path === '' ? name : `${path}/${name}`);

const moved = (path: string, from: string, to: string): string[] =>
  path === from || path.startsWith(`${from}/`) ? [to + path.slice(from.length)] : [];

export class Renames {
  private readonly underWay = new Set<Request<'rename'>>();

  track<T>(request: Request<'rename'>, answered: Promise<T>): Promise<T> {
    this.underWay.add(request);
    return answered.finally(() => this.underWay.delete(request));
  }

  otherPathsOf(path: string): string[] {
    return [...this.underWay].flatMap(({ dir, name, newDir, newName, flags }) => {
      const [from, to] = [pathIn(dir, name), pathIn(newDir, newName)];
      return [...moved(path, from, to), ...(flags & RenameFlag.exchange ? moved(path, to, from) : [])];
    });
  }
}
