// Programs name a temporary file or a backup after the file that they save: `.plan.svg.Xa81Qz`, `plan.svg~`, `plan.tmp`.

/** A `likeness` from here on says that one name was made from the other. */
export const DERIVED = 1000;

/** How likely the file `other` is to be an earlier version of the file `name`. Higher is likelier. */
export function likeness(name: string, other: string): number {
  const [a, b] = [name.replace(/^\.+/, ''), other.replace(/^\.+/, '')];
  if (a.includes(b) || b.includes(a))
    return DERIVED + Math.min(a.length, b.length) - Math.abs(a.length - b.length) / 256;
  let same = 0;
  while (a[same] === b[same]) same++;
  return same;
}

/** The `most` entries that are likeliest, with their `likeness`. */
export function likeliest<T extends { name: string }>(
  name: string,
  entries: T[],
  most: number,
): [T, number][] {
  const rated = entries.map((entry): [T, number] => [entry, likeness(name, entry.name)]);
  return rated.sort((a, b) => b[1] - a[1]).slice(0, most);
}
