// The networks to measure over. `largeMiB` keeps the large-file runs to a few seconds each.
const PLAIN = {
  '10ms': { title: '10 ms round trip', relay: { roundTripMs: 10 }, largeMiB: 128 },
  '0ms': { title: 'no delay', relay: {}, largeMiB: 256 },
  '2ms': { title: '2 ms round trip', relay: { roundTripMs: 2 }, largeMiB: 256 },
  // A short delay, so that the cap decides the result and saved round trips cannot hide waste.
  '50mbit': {
    title: '50 Mbit/s, 2 ms round trip',
    relay: { roundTripMs: 2, megabitsPerSecond: 50 },
    largeMiB: 16,
  },
};

const withSlowServer = (link) => ({
  ...link,
  title: `${link.title}, slow server`,
  largeMiB: 32,
  hasSlowServer: true,
});

export const LINKS = {
  ...PLAIN,
  ...Object.fromEntries(['10ms', '0ms', '2ms'].map((name) => [`${name}-slow`, withSlowServer(PLAIN[name])])),
};
