// Measures NetFS against its peers and prints a Markdown report. See --help.
import { writeFileSync } from 'node:fs';
import { cpus, release } from 'node:os';
import { program } from 'commander';
import { RELEASES } from '../test/system/releases/releases.mjs';
import { bulkData } from './bulk.mjs';
import { drawChart } from './chart.mjs';
import { compare, printComparison } from './compare.mjs';
import { cost } from './cost.mjs';
import { CHANGES, slowDay, workingDay } from './day.mjs';
import { EXTRAS } from './extras.mjs';
import { createFixture } from './fixture.mjs';
import { size } from './format.mjs';
import { secondGrep } from './grep.mjs';
import { LINKS } from './links.mjs';
import { manyChanges } from './many.mjs';
import { canMeasure } from './measure.mjs';
import { positiveInteger, someOf } from './options.mjs';
import { pauses } from './pauses.mjs';
import { PINS, PINNED_FILES } from './pins.mjs';
import { undoAll } from './programs.mjs';
import { SAVING } from './saves.mjs';
import { CHOICES, createRoster } from './systems.mjs';
import { otherBuild } from './systems/netfs.mjs';
import { WORKLOADS } from './workloads.mjs';

const REPORTS = {
  cost,
  day: workingDay,
  'slow-day': slowDay,
  many: manyChanges,
  pauses,
  grep: secondGrep,
  bulk: bulkData,
  ...SAVING,
  ...PINS,
  ...EXTRAS,
};
const COMPARED = ['netfs', 'sshfs'];

function printSetting({ fixture: { tree }, versions, absences, runs, dayRuns }) {
  const machine = [`${cpus().length} × ${cpus()[0].model}`, `Linux ${release()}`, `Node ${process.version}`];
  console.log(`${[...machine, ...versions].join(', ')}.`);
  console.log(`Source tree: ${tree.files} files in ${tree.directories} directories, ${size(tree.bytes)}.`);
  console.log(
    `Medians of ${runs} (the working day: ${dayRuns}), each on a fresh mount and verified against the server's disk.`,
  );
  for (const absence of absences) console.log(absence);
}

async function compareOverLinks(context, { links, chart }) {
  const workloads = context.workloads.filter((name) => name in WORKLOADS);
  const systems = workloads.length > 0 ? await context.lineUp(COMPARED) : [];
  if (systems.length === 0) return;
  const comparison = { ...context, systems, workloads };
  const series = [];
  for (const link of links) {
    if (!canMeasure(LINKS[link])) continue;
    const results = await compare(comparison, link);
    printComparison(comparison, link, results);
    series.push({ title: LINKS[link].title, results });
  }
  if (chart && series.length > 0) writeFileSync(chart, drawChart(series));
}

async function benchmark(options) {
  const otherBuilds = [];
  for (const other of [...(options.against ?? []), ...(options.lastRelease ? [RELEASES.at(-1).commit] : [])])
    otherBuilds.push(await otherBuild(other).catch((error) => program.error(`error: ${error.message}`)));
  const fixture = createFixture();
  const context = {
    fixture,
    ...(await createRoster(fixture, options.systems, otherBuilds)),
    workloads: options.workloads,
    runs: options.runs ?? 3,
    dayRuns: options.runs ?? 1,
    pinnedFiles: options.pinnedFiles,
    showTargets: options.targets,
    showCpu: options.cpu,
  };
  printSetting(context);
  await compareOverLinks(context, options);
  const chosen = options.workloads.map((name) => (name in CHANGES ? 'day' : name));
  for (const [name, report] of Object.entries(REPORTS)) if (chosen.includes(name)) await report(context);
}

const names = (table) => Object.keys(table).join(', ');

const options = program
  .name('node bench/run.mjs')
  .description(
    `Measures NetFS against its peers. The workloads ${names(WORKLOADS)} race sshfs over each link. ` +
      `The others choose their own link and systems, which --systems narrows. ${names(CHANGES)} are the rows of day.`,
  )
  .addOption(someOf('links', LINKS))
  .addOption(someOf('workloads', { ...WORKLOADS, ...REPORTS, ...CHANGES }))
  .addOption(someOf('systems', CHOICES))
  .option(
    '--runs <count>',
    'runs behind each median (default: 3, and 1 for the working day)',
    positiveInteger,
  )
  .option(
    '--pinned-files <count>',
    'the files of the workload pin; pin-memory has ten times as many',
    positiveInteger,
    PINNED_FILES,
  )
  .option('--against <build...>', 'add a built checkout, or a commit, wherever systems stand side by side')
  .option('--last-release', 'the same as --against with the last release')
  .option('--targets', 'add the figures that NetFS aims for, and whether it meets them')
  .option('--cpu', 'add the CPU time of client and server to the tables against sshfs')
  .option('--chart <file>', 'write the ratios as an SVG chart')
  .addHelpText(
    'after',
    '\nExample:\n  node bench/run.mjs --workloads rebase --systems netfs-write-back,passthrough --runs 3',
  )
  .parse()
  .opts();

const isCompared =
  COMPARED.every((name) => options.systems.includes(name)) &&
  options.workloads.some((name) => name in WORKLOADS);
if (options.chart && !isCompared)
  program.error('error: a chart needs netfs, sshfs and a workload that compares them');
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  // The tests' helpers exit at once on a signal, which would leave servers, mounts and cgroups behind.
  process.removeAllListeners(signal);
  process.on(signal, () => undoAll().then(() => process.exit(1)));
}
try {
  await benchmark(options);
} finally {
  await undoAll();
}
