// The supervisor's thread for surveys. It runs them with the rights that the server started with.
import { once } from 'node:events';
import { Worker, isMainThread, parentPort, workerData } from 'node:worker_threads';
import { asRoot, isRoot } from '../../platform/credentials';
import { exitWithoutThreads } from '../../platform/process';
import { type Survey, askForDisk, survey } from './survey';

interface Question {
  servedDisk: string | undefined;
  /** An automount point to open first. */
  askFor: string | undefined;
}

interface Setup {
  path: string;
  startedAsRoot: boolean;
}

/** One question at a time. */
export class Surveyor {
  private readonly thread: Worker;
  private isBusy = false;

  constructor(path: string) {
    const setup: Setup = { path, startedAsRoot: isRoot() };
    this.thread = new Worker(__filename, {
      workerData: setup,
      resourceLimits: { maxYoungGenerationSizeMb: 3 },
    });
    process.on('exit', (status) => this.isBusy && exitWithoutThreads(status));
  }

  async ask(question: Question): Promise<Survey> {
    this.thread.postMessage(question);
    this.isBusy = true;
    const [found] = (await once(this.thread, 'message')) as [Survey];
    this.isBusy = false;
    return found;
  }
}

if (!isMainThread) {
  const { path, startedAsRoot } = workerData as Setup;
  parentPort?.on('message', ({ servedDisk, askFor }: Question) => {
    const run = (): Survey => {
      if (askFor !== undefined) askForDisk(askFor);
      return survey(path, servedDisk);
    };
    parentPort?.postMessage(startedAsRoot ? asRoot(run) : run());
  });
}
