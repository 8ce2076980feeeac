// An SVG bar chart of NetFS's speed as a multiple of sshfs's. The scale is logarithmic and the bars
// start at 1×, so a workload where NetFS is slower points left.
import { multiple } from './format.mjs';

const [WIDTH, LEFT, RIGHT, BAR, GAP] = [860, 230, 60, 14, 14];
const [LEGEND_COLUMNS, LEGEND_WIDTH, LEGEND_LINE] = [4, 210, 18];
const COLOURS = ['#0072b2', '#e69f00', '#009e73', '#cc79a7', '#8ec9ec', '#f3d48a', '#8ad6c1'];
const TICKS = [0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3000, 10_000];

const text = (x, y, content, attributes = '') =>
  `<text x="${x.toFixed(1)}" y="${y}" ${attributes}>${content.replaceAll('`', '')}</text>`;
const box = (x, y, width, height, fill) =>
  `<rect x="${x.toFixed(1)}" y="${y}" width="${width.toFixed(1)}" height="${height}" fill="${fill}"/>`;

/** `series` holds one { title, results } for each link, with the same workloads in each. */
export function drawChart(series) {
  const values = series.flatMap(({ results }) => results.map(({ ratio }) => ratio));
  const low = TICKS.findLast((tick) => tick <= Math.min(1, ...values)) ?? TICKS[0];
  const high = TICKS.find((tick) => tick >= Math.max(3, ...values)) ?? TICKS.at(-1);
  const x = (value) => LEFT + ((WIDTH - LEFT - RIGHT) * Math.log(value / low)) / Math.log(high / low);
  const top = 58 + Math.ceil(series.length / LEGEND_COLUMNS) * LEGEND_LINE;
  const groupHeight = series.length * BAR + GAP;
  const bottom = top + series[0].results.length * groupHeight;

  const grid = TICKS.filter((tick) => tick >= low && tick <= high).flatMap((tick) => [
    box(x(tick), top - 6, 1, bottom - top, tick === 1 ? '#555' : '#e3e3e3'),
    text(x(tick), bottom + 10, `${tick}×`, 'text-anchor="middle"'),
  ]);
  const legend = series.flatMap(({ title }, index) => {
    const left = 20 + (index % LEGEND_COLUMNS) * LEGEND_WIDTH;
    const y = 42 + Math.floor(index / LEGEND_COLUMNS) * LEGEND_LINE;
    return [box(left, y, 12, 12, COLOURS[index]), text(left + 18, y + 10, title)];
  });
  const labels = series[0].results.map(({ title }, row) =>
    text(LEFT - 10, top + row * groupHeight + (series.length * BAR) / 2 + 3, title, 'text-anchor="end"'),
  );
  const bars = series.flatMap(({ results }, index) =>
    results.flatMap(({ ratio }, row) => {
      const y = top + row * groupHeight + index * BAR;
      return [
        box(x(Math.min(1, ratio)), y, Math.abs(x(ratio) - x(1)), BAR - 2, COLOURS[index]),
        text(x(Math.max(ratio, 1)) + 5, y + 10, multiple(ratio), 'font-size="11"'),
      ];
    }),
  );
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${bottom + 24}" font-family="sans-serif" font-size="12" fill="#222">`,
    box(0, 0, WIDTH, bottom + 24, '#fff'),
    text(20, 26, 'Speed of NetFS as a multiple of sshfs', 'font-size="15" font-weight="bold"'),
    ...[grid, legend, labels, bars].flat(),
    '</svg>\n',
  ].join('\n');
}
