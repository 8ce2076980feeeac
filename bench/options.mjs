// Command-line options that the benchmarks share.
import { InvalidArgumentError, Option } from 'commander';

export function someOf(flag, table) {
  const known = Object.keys(table);
  return new Option(`--${flag} <list>`, `some of ${known.join(', ')}`)
    .default(known, 'all')
    .argParser((list) => {
      const chosen = list.split(',');
      if (chosen.some((name) => !known.includes(name)))
        throw new InvalidArgumentError(`Choose from ${known.join(', ')}.`);
      return known.filter((name) => chosen.includes(name));
    });
}

export function positiveInteger(text) {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('Give a whole number above zero.');
  return Number(text);
}
