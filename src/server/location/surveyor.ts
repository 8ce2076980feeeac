// The supervisor's thread for surveys. It runs them with the rights that the server started with.
import { once } from 'node:events';
import { Worker, isMainThread, parentPort, workerData } from 'node:worker_threads';
import { asRoot, isRoot } from '../../platform/credentials';
import { exitWithoutThreads } from '../../platform/process';
import { PathWatches } from './path-watches';
import { type Survey, askForDisk, survey } from './survey';

interface Question {
  servedDisk: string | undefined;
  /** An automount point to open first. */
  askFor: string | undefined;
  awaitsOwner: boolean;
}

interface Answer {
  survey: Survey;
  /** Whether an event will tell when the survey is out of date. */
  isWatched: boolean;
}

interface Setup {
  path: string;
  startedAsRoot: boolean;
  inotifyFd: number | undefined;
}

/** One question at a time. */
export class Surveyor {
  private readonly thread: Worker;
  private isBusy = false;

  constructor(path: string, inotifyFd: number | undefined) {
    const setup: Setup = { path, startedAsRoot: isRoot(), inotifyFd };
    this.thread = new Worker(__filename, {
      workerData: setup,
      resourceLimits: { maxYoungGenerationSizeMb: 3 },
    });
    process.on('exit', (status) => this.isBusy && exitWithoutThreads(status));
  }

  async ask(question: Question): Promise<Answer> {
    this.thread.postMessage(question);
    this.isBusy = true;
    const [answer] = (await once(this.thread, 'message')) as [Answer];
    this.isBusy = false;
    return answer;
  }
}

if (!isMainThread) {
  const { path, startedAsRoot, inotifyFd } = workerData as Setup;
  const watches = new PathWatches(inotifyFd);
  parentPort?.on('message', ({ servedDisk, askFor, awaitsOwner }: Question) => {
    const run = (): Answer => {
      if (askFor !== undefined) askForDisk(askFor);
      const found = watches.renew(() => survey(path, servedDisk, { watches, awaitsOwner }));
      return { survey: found, isWatched: watches.areComplete };
    };
    parentPort?.postMessage(startedAsRoot ? asRoot(run) : run());
  });
}
