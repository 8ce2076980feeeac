// Loaded into a test's client with --require. Appends the name of each of the kernel's requests to a file.
const { appendFileSync } = require('node:fs');
const { Opcode } = require('../../dist/client/fuse/abi.js');
const dispatcher = require('../../dist/client/fuse/dispatcher.js');

const names = new Map(Object.entries(Opcode).map(([name, code]) => [code, name]));
const { dispatch } = dispatcher;

dispatcher.dispatch = (servers, request) => {
  appendFileSync(process.env.KERNEL_REQUESTS, `${names.get(request.opcode)}\n`);
  dispatch(servers, request);
};
