// This folder owns the helper process, which finds a mount's watchers and makes the calls that raise their events.
// This file is the client's end of it.
//
// The trade-off: a process costs more memory than a thread. But a thread that waits for its own process's mount
// would keep that process from dying.
import { type ChildProcess, fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import type { Helper, Search } from '../replaying';
import type { Answer, Order, Setting } from './orders';

export class HelperProcess implements Helper {
  readonly password = randomUUID();
  private child: ChildProcess | undefined;
  private mount: Omit<Setting, 'password'> | undefined;
  private readonly waiting: ((answer: Answer) => void)[] = [];

  get pid(): number | undefined {
    return this.child?.pid;
  }

  get isWanted(): boolean {
    return this.mount !== undefined;
  }

  /** Starting a process stops this one for tens of milliseconds, so it is best done before any program calls. */
  prepare(): void {
    this.child ??= this.start();
  }

  onMounted(mountPoint: string, device: number): void {
    this.mount = { mountPoint, device };
  }

  stop(): void {
    this.mount = undefined;
    this.child?.kill('SIGKILL');
  }

  findWatches(): Promise<Search> {
    return this.order('findWatches');
  }

  async runCommands(): Promise<void> {
    await this.order('runCommands');
  }

  private order(task: Order['task']): Promise<Search> {
    return new Promise((resolve, reject) => {
      if (!this.mount) throw new Error('the mount is not up');
      const child = (this.child ??= this.start());
      this.waiting.push((answer) =>
        'problem' in answer ? reject(new Error(answer.problem)) : resolve(answer),
      );
      // A send fails only if the process has exited, which the `exit` handler reports.
      child.send({ task, ...this.mount, password: this.password } satisfies Order, () => undefined);
    });
  }

  private start(): ChildProcess {
    // The helper must inherit nothing that leads into the mount, and must not get a terminal's signals.
    const child = fork(join(__dirname, 'main.js'), {
      cwd: '/',
      env: {},
      execArgv: ['--max-semi-space-size=1'],
      detached: true,
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    });
    const failAll = (problem: string): void => {
      for (const answer of this.waiting.splice(0)) answer({ problem });
    };
    child.on('message', (answer: Answer) => child === this.child && this.waiting.shift()?.(answer));
    // Node reaps the process and emits `exit` in one step, so its pid cannot be reused before this runs.
    child.on('exit', (status, signal) => {
      this.child = undefined;
      failAll(`its helper process ended (${signal ?? `status ${status}`})`);
    });
    child.on('error', ({ message }) => {
      if (child.pid !== undefined) return;
      this.child = undefined;
      failAll(`its helper process cannot start (${message})`);
    });
    child.unref();
    child.channel?.unref();
    return child;
  }
}
