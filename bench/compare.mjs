// Runs the workloads over one link.
import { duration, multiple, printTable, progress, size, verdict } from './format.mjs';
import { LINKS } from './links.mjs';
import { connect, measure, medians, takingTurns } from './measure.mjs';
import { WORKLOADS } from './workloads.mjs';

/** Returns, for each workload, the medians by system and the ratio if both systems ran. */
export async function compare({ systems, workloads, runs }, linkName) {
  const link = LINKS[linkName];
  const routes = await Promise.all(systems.map((system) => connect(system, link)));
  const samples = {};
  const record = (workload, system, sample) => ((samples[workload] ??= {})[system.name] ??= []).push(sample);

  for (const name of new Set(workloads.map((workload) => WORKLOADS[workload].repeats ?? workload))) {
    const plans = new Map();
    for (const route of routes) plans.set(route, await WORKLOADS[name].plan(route.system.files, link));
    const repetition = workloads.find((workload) => WORKLOADS[workload].repeats === name);
    for (let run = 1; run <= runs; run++) {
      for (const route of takingTurns(routes, run - 1)) {
        progress(`${link.title}: ${name}, ${route.system.title}, run ${run} of ${runs}`);
        const { cold, again } = await measure(route, plans.get(route), { repeat: repetition !== undefined });
        record(name, route.system, cold);
        if (again) record(repetition, route.system, again);
      }
    }
  }
  for (const route of routes) await route.close();
  progress('');

  return workloads.map((name) => {
    const bySystem = Object.fromEntries(
      systems.map((system) => [system.name, medians(samples[name][system.name])]),
    );
    const { title, targets } = WORKLOADS[name];
    const ratio = bySystem.netfs && bySystem.sshfs && bySystem.sshfs.ms / bySystem.netfs.ms;
    return { title, target: targets?.[linkName] ?? 1, bySystem, ratio };
  });
}

export function printComparison({ systems, showCpu, showTargets }, linkName, results) {
  const link = LINKS[linkName];
  const perSystem = (heading, cell) =>
    systems.map(({ name, title }) => [`${title} ${heading}`.trim(), ({ bySystem }) => cell(bySystem[name])]);
  const againstTarget = [
    ['speed-up', ({ ratio }) => multiple(ratio)],
    ['target', ({ ratio, target }) => verdict(`${target}×`, ratio >= target)],
  ];
  const columns = [
    ['work', ({ title }) => title],
    ...perSystem('', ({ ms }) => duration(ms)),
    ...(results[0].ratio ? againstTarget : []),
    // Without delay, requests in flight together cannot be told from a chain of them.
    ...(link.relay.roundTripMs ? perSystem('round trips', ({ roundTrips }) => roundTrips.toFixed(0)) : []),
    ...perSystem('bytes', ({ bytes }) => size(bytes)),
    ...(showCpu
      ? perSystem(
          'CPU ms, client + server',
          (used) => `${used.clientCpuMs.toFixed(0)} + ${used.serverCpuMs.toFixed(0)}`,
        )
      : []),
  ];
  printTable(
    `${link.title} (large file: ${link.largeMiB} MiB)`,
    columns.map(([heading]) => heading),
    results.map((result) => columns.map(([, cell]) => cell(result))),
    showTargets,
  );
}
