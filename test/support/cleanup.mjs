// Cleanup in reverse order of creation, so a mount ends before its server and its directory.
// Every helper takes a scope first: a test's context, or suiteScope() inside describe().
import { after } from 'node:test';

const stepsByScope = new WeakMap();
const exitSteps = new Set();

/** A scope that lasts as long as the enclosing describe(). */
export function suiteScope() {
  const hooks = [];
  after(async () => {
    for (const hook of hooks) await hook();
  });
  return { after: (hook) => hooks.push(hook) };
}

/** Runs `body(scope)` with a scope of its own, for scripts and for loops inside one test. */
export async function withScope(body) {
  const hooks = [];
  try {
    return await body({ after: (hook) => hooks.push(hook) });
  } finally {
    for (const hook of hooks) await hook();
  }
}

/** Runs `step` when the scope ends. A failing step fails the scope but does not stop the others. */
export function defer(scope, step) {
  if (!stepsByScope.has(scope)) {
    const steps = [];
    stepsByScope.set(scope, steps);
    scope.after(() => unwind(steps));
  }
  stepsByScope.get(scope).push(step);
}

async function unwind(steps) {
  const failures = [];
  while (steps.length > 0) {
    try {
      await steps.pop()();
    } catch (error) {
      failures.push(error);
    }
  }
  if (failures.length > 0) throw failures[0];
}

/** Runs a synchronous `step` if the process ends first, as on Ctrl-C. Returns its cancellation. */
export function onEarlyExit(step) {
  exitSteps.add(step);
  return () => exitSteps.delete(step);
}

process.on('exit', () => {
  for (const step of [...exitSteps].reverse()) step();
});
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(1));
