// Loaded into a test's client with --require. SIGUSR2 prints how often it has gone from a file to its directory.
const { Node } = require('../../dist/client/cache/node.js');

const { get } = Object.getOwnPropertyDescriptor(Node.prototype, 'parent');
let steps = 0;
Object.defineProperty(Node.prototype, 'parent', {
  get() {
    steps++;
    return get.call(this);
  },
});
process.on('SIGUSR2', () => console.log(`steps up: ${steps}`));
