// Numbers of the system calls that are made directly: the C library either lacks them in glibc 2.28,
// the oldest that Node runs on, or does more than the call.
const BY_PROCESSOR = {
  x64: { getdents64: 217, mknodat: 259, setresuid: 117 },
  arm64: { getdents64: 61, mknodat: 33, setresuid: 147 },
};

export const SystemCall = { ...BY_PROCESSOR[process.arch === 'arm64' ? 'arm64' : 'x64'], openat2: 437 };
