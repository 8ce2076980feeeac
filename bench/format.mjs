// Figures and Markdown tables as the report prints them.
export const threeDigits = (value) => (value >= 100 ? value.toFixed(0) : value.toPrecision(3));

export const duration = (ms) => (ms >= 1000 ? `${threeDigits(ms / 1000)} s` : `${threeDigits(ms)} ms`);

export const size = (bytes) =>
  bytes >= 1e6 ? `${threeDigits(bytes / 1e6)} MB` : `${(bytes / 1e3).toFixed(bytes < 1e4 ? 1 : 0)} kB`;

export const multiple = (ratio) => `${threeDigits(ratio)}×`;

export const verdict = (target, met) => `${target}: ${met ? 'met' : '**missed**'}`;

/** Columns that are headed `target` show only with `showTargets`. */
export function printTable(title, fullHeader, fullRows, showTargets) {
  const isShown = (_, column) => showTargets || fullHeader[column] !== 'target';
  const [header, ...rows] = [fullHeader, ...fullRows].map((row) => row.filter(isShown));
  const widths = header.map((_, column) =>
    Math.max(3, ...[header, ...rows].map((row) => row[column].length)),
  );
  const line = (cells) =>
    `| ${cells.map((cell, column) => (column ? cell.padStart(widths[column]) : cell.padEnd(widths[0]))).join(' | ')} |`;
  const rule = widths.map((width, column) => '-'.repeat(width - 1) + (column ? ':' : '-'));
  console.log(`\n### ${title}\n\n${[header, rule, ...rows].map(line).join('\n')}`);
}

/** Progress goes to the terminal only, so that the report can be redirected to a file. */
export function progress(text) {
  if (process.stderr.isTTY) process.stderr.write(`\x1b[K${text}\r`);
}
