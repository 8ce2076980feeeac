// One run of a client. Once it has ended, as by kill -9, none of its timers or sockets does anything more.
export class Lifetime {
  #hasEnded = false;
  #sockets = [];

  constructor({ scheduler, network }) {
    const { clock, connect, random } = network.forClient;
    const whileAlive = (run) => () => this.#hasEnded || run();
    this.scheduler = scheduler;
    this.network = {
      random,
      connect: () => this.#sockets[this.#sockets.push(connect()) - 1],
      clock: {
        ...clock,
        setTimeout: (run, ms) => clock.setTimeout(whileAlive(run), ms),
        setImmediate: (run) => clock.setImmediate(whileAlive(run)),
        setInterval: (run, ms) => {
          const timer = clock.setInterval(() => (this.#hasEnded ? timer.close() : run()), ms);
          return timer;
        },
      },
    };
  }

  sleep(ms) {
    return new Promise((resolve) => this.network.clock.setTimeout(resolve, ms));
  }

  /** What it has sent still arrives. */
  end() {
    this.#hasEnded = true;
    for (const socket of this.#sockets)
      socket
        .removeAllListeners()
        .on('error', () => {})
        .destroy();
  }
}
