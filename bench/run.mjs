// Measures NetFS against sshfs and prints a Markdown report. See --help.
import { writeFileSync } from 'node:fs';
import { cpus, release } from 'node:os';
import { program } from 'commander';
import { drawChart } from './chart.mjs';
import { compare, printComparison } from './compare.mjs';
import { DAY } from './day.mjs';
import { EXTRAS } from './extras.mjs';
import { createFixture } from './fixture.mjs';
import { size } from './format.mjs';
import { LINKS } from './links.mjs';
import { positiveInteger, someOf } from './options.mjs';
import { run, undoAll } from './programs.mjs';
import { SYSTEMS, startSystem, withLastRelease } from './systems.mjs';
import { WORKLOADS } from './workloads.mjs';

const REPORTS = { ...DAY, ...EXTRAS };

async function printSetting({ tree }, options) {
  const sshfs = options.systems.includes('sshfs') && (await run('sshfs', ['-V'])).stdout.match(/SSHFS.*/)[0];
  const machine = [
    `${cpus().length} × ${cpus()[0].model}`,
    `Linux ${release()}`,
    `Node ${process.version}`,
    sshfs,
  ];
  console.log(`${machine.filter(Boolean).join(', ')}.`);
  console.log(`Source tree: ${tree.files} files in ${tree.directories} directories, ${size(tree.bytes)}.`);
  console.log(`Medians of ${options.runs}, each on a fresh mount and verified against the server's disk.`);
}

async function benchmark(options) {
  const fixture = await createFixture();
  const systems = [];
  const lineUp = options.lastRelease ? withLastRelease : (names) => names;
  for (const name of lineUp(options.systems)) systems.push(await startSystem(name, fixture));
  const workloads = options.workloads.filter((name) => name in WORKLOADS);
  const netfs = systems.find((system) => system.name === 'netfs');
  const { runs, targets: showTargets } = options;
  const context = { fixture, systems, lineUp, netfs, workloads, runs, showTargets };
  await printSetting(fixture, options);

  const series = [];
  for (const link of workloads.length > 0 ? options.links : []) {
    const results = await compare(context, link);
    printComparison(link, results, { showCpu: options.cpu, showTargets: options.targets });
    series.push({ title: LINKS[link].title, results });
  }
  if (options.chart) writeFileSync(options.chart, drawChart(series));
  for (const [name, { report, needsNetfs }] of Object.entries(REPORTS)) {
    if (options.workloads.includes(name) && (netfs || !needsNetfs)) await report(context);
  }
}

const options = program
  .name('node bench/run.mjs')
  .description(
    `Measures NetFS against sshfs. ${Object.keys(REPORTS).join(', ')} choose their own links and peers.`,
  )
  .addOption(someOf('links', LINKS))
  .addOption(someOf('workloads', { ...WORKLOADS, ...REPORTS }))
  .addOption(someOf('systems', { netfs: SYSTEMS.netfs, sshfs: SYSTEMS.sshfs }))
  .option('--runs <count>', 'runs behind each median', positiveInteger, 3)
  .option('--last-release', 'add the last release of NetFS wherever systems stand side by side')
  .option('--targets', 'add the figures that NetFS aims for, and whether it meets them')
  .option('--cpu', 'add the CPU time of client and server to the tables')
  .option('--chart <file>', 'write the ratios as an SVG chart')
  .parse()
  .opts();

if (options.chart && (options.systems.length < 2 || !options.workloads.some((name) => name in WORKLOADS))) {
  program.error('error: a chart needs both systems and a workload that compares them');
}
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => undoAll().then(() => process.exit(1)));
try {
  await benchmark(options);
} finally {
  await undoAll();
}
