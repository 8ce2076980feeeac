// Loaded into a test's server or client with --require, so that minutes and days pass in seconds.
const { LIMITS } = require('../../dist/protocol/limits.js');

Object.assign(LIMITS, JSON.parse(process.env.SHORT_LIMITS));
