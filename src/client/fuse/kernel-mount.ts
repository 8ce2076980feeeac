// This folder owns the kernel's side: mounting through fuse-native, and FUSE's messages. It only translates:
// a request becomes one call of file-system.ts, and its result becomes the reply.
//
// The trade-off: requests are taken by inode, past libfuse's path layer. That keeps hard links and replaced
// files right, and costs a patch to the addon and the kernel's layouts in abi.ts.
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { Failure } from '../../platform/failure';
import type { Log } from '../../platform/log';
import { Reader } from '../../protocol/codec';
import { LIMITS } from '../../protocol/limits';
import { CHECK_ACLS, Capability, Opcode } from './abi';
import { type PatchedFuse, loadAddon } from './addon';
import { type Servers, dispatch } from './dispatcher';
import { mountRefusal } from './fusermount';
import type { Notifier } from './notifier';
import { KernelRequest } from './request';

const REQUEST_BUFFER_BYTES = LIMITS.dataBytes + 64 * 1024;
const WANTED = Object.values(Capability).reduce((all, bit) => all | bit);
const NOTIFIER_STOP_MS = 1000;

export interface MountOptions {
  mountPoint: string;
  /** What the mount table shows as its source. */
  source: string;
  readOnly: boolean;
  /** The kernel passes on the calls of all users. */
  allowOther: boolean;
  /** The kernel checks modes and ACLs before it passes a call on. */
  checksAccess: boolean;
  /** The kernel asks for a symlink's target each time. */
  checksLinks: boolean;
}

export class KernelMount {
  private readonly fuse: PatchedFuse;
  private serving = false;
  private refusing = false;

  /** `onGone` runs when somebody else unmounts. */
  constructor(
    private readonly options: MountOptions,
    private readonly servers: Servers,
    private readonly notifier: Notifier,
    log: Log,
    private readonly onGone: () => void,
  ) {
    const wanted =
      (WANTED | (options.checksAccess ? CHECK_ACLS : 0)) &
      ~(options.checksLinks ? Capability.cacheSymlinks : 0);
    const Fuse = loadAddon();
    this.fuse = new Fuse(
      options.mountPoint,
      {
        initWithConfig: ({ capable, maxWrite, protoMinor }, done) => {
          const errno = this.serve();
          if (errno < 0) return done(errno);
          notifier.start(this.fuse, protoMinor);
          done(0, { want: wanted & capable, maxWrite: Math.min(maxWrite, LIMITS.dataBytes) });
        },
      },
      {
        fsname: options.source,
        subtype: 'netfs',
        readOnly: options.readOnly,
        allowOther: options.allowOther,
        defaultPermissions: options.checksAccess,
        maxRead: LIMITS.dataBytes,
        maxConcurrency: 1,
        onError: (error) => log.debug(`fuse-native: ${String(error)}`),
      },
    );
  }

  async mount(): Promise<void> {
    try {
      await promisify(this.fuse.mount.bind(this.fuse))();
    } catch (error) {
      throw new Failure(
        mountRefusal(this.options.mountPoint) ??
          `cannot mount (${(error as Error).message}): run 'netfs doctor'`,
      );
    }
  }

  /** Fails the calls that wait, and every later one. */
  refuseCalls(): void {
    this.refusing = true;
    this.servers.callers.failWaiting();
  }

  async unmount(): Promise<void> {
    this.refuseCalls();
    // The device must not close under a notification.
    await Promise.race([this.notifier.stop(), sleep(NOTIFIER_STOP_MS)]);
    if (this.serving) this.fuse.stopServing();
    this.serving = false;
    await new Promise((resolve) => this.fuse.unmount(resolve));
  }

  private serve(): number {
    const buffer = Buffer.allocUnsafeSlow(REQUEST_BUFFER_BYTES);
    const reader = new Reader(buffer);
    const errno = this.fuse.serveInodes(buffer, (length) => {
      if (length < 0) return this.onGone();
      const request = new KernelRequest(reader, this.fuse);
      if (request.opcode === Opcode.notifyReply) this.notifier.onPages(request);
      else if (this.refusing) request.fail('EIO');
      else dispatch(this.servers, request);
    });
    this.serving = errno === 0;
    return errno;
  }
}
