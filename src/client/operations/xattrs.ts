// Extended attributes: `user.*`, and POSIX ACLs, which come with a file's other attributes.
import { type Soon, after } from '../../platform/soon';
import { type ErrorCode, FsError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import {
  ACCESS_ACL,
  type Attr,
  AttrFlag,
  DEFAULT_ACL,
  XATTR_PREFIX,
  isAclName,
} from '../../protocol/structs';
import type { Node } from '../cache/cache';
import { NO_CHANGES } from '../changes/changes';
import type { Caller, XattrOperations } from '../file-system';
import { RESOLVE_XATTR, SYNC_XATTR } from '../types';
import { modeEqualTo, withMappedIds } from '../acl';
import type { Attributes } from './attributes';
import type { Context } from './context';
import { makeKernelAskAgain } from './kernel-sync';
import { dropSetgidOfOutsider } from './privilege-bits';
import { resolveStep } from './resolving';
import { answerPinRequest, isPinRequest } from './pinning';

const MAX_VALUE_BYTES = 64 * 1024;
const SPECIAL_MODE_BITS = 0o7000;

const aclNamesOf = ({ accessAcl, defaultAcl }: Attr): string[] => [
  ...(accessAcl === '' ? [] : [ACCESS_ACL]),
  ...(defaultAcl === '' ? [] : [DEFAULT_ACL]),
];

export class Xattrs implements XattrOperations {
  constructor(
    private readonly context: Context,
    private readonly attributes: Attributes,
  ) {}

  refusalOf(name: string): ErrorCode | undefined {
    if (this.isOffered(name) || name === SYNC_XATTR) return undefined;
    if (name.startsWith(RESOLVE_XATTR) || isPinRequest(name)) return undefined;
    // A kernel that checks ACLs would take any other error to deny access.
    return isAclName(name) && this.context.kernelChecksAccess ? 'ENODATA' : 'ENOTSUP';
  }

  get(caller: Caller, inode: number, name: string): Soon<Buffer | undefined> {
    const { cache, reads } = this.context;
    const node = cache.kernel.node(inode);
    if (name === SYNC_XATTR) return this.syncMount(caller);
    if (name.startsWith(RESOLVE_XATTR)) return resolveStep(this.context, caller, node, name);
    if (isPinRequest(name)) return answerPinRequest(this.context, caller, node, name);
    if (isAclName(name))
      return after(this.attributes.refresh(node, 'tell-kernel'), () => this.aclOf(node, name));
    return this.hasNoUserXattrs(node) ? undefined : reads.metadata.xattr(node, name);
  }

  async list(inode: number): Promise<string[]> {
    const { cache, reads } = this.context;
    const node = cache.kernel.node(inode);
    const names = this.hasNoUserXattrs(node) ? aclNamesOf(node.attr) : await reads.metadata.xattrNames(node);
    return names.filter((name) => this.isOffered(name) && !name.includes('\0'));
  }

  async set(caller: Caller, inode: number, name: string, value: Buffer, flags: number): Promise<void> {
    const { context } = this;
    const node = this.nodeToChange(inode, name);
    if (isAclName(name) && value.length > 0) await this.setAcl(node, name, value, flags);
    else await context.changes.attributes.setXattr(node, name, value, flags);
    if (name !== ACCESS_ACL) return;
    await dropSetgidOfOutsider(context, caller, node);
    // The kernel does not know that an ACL sets the mode too.
    await makeKernelAskAgain(context, node);
  }

  async remove(inode: number, name: string): Promise<void> {
    await this.context.changes.attributes.removeXattr(this.nodeToChange(inode, name), name);
  }

  private async syncMount(caller: Caller): Promise<Buffer> {
    const { changes, remote, pins } = this.context;
    remote.link.onWork();
    await pins.untilDelivered();
    await changes.gateway.untilReported();
    await changes.data.drainAll();
    // The link may have failed meanwhile, and the pins taken those changes over.
    await pins.untilDelivered();
    if (caller.abandoned) throw new FsError('EINTR');
    const { count, refusals } = changes.gateway.takeRefusals();
    const listed = refusals.map(({ message }) => ({ message }));
    const encode = (): Buffer => Buffer.from(JSON.stringify({ count, refusals: listed }));
    while (encode().length > MAX_VALUE_BYTES) listed.shift();
    return encode();
  }

  private aclOf(node: Node, name: string): Soon<Buffer | undefined> {
    const { reads, ids } = this.context;
    const known = name === ACCESS_ACL ? node.attr.accessAcl : node.attr.defaultAcl;
    if (known === '') return undefined;
    return after(
      known === undefined ? reads.metadata.xattr(node, name) : Buffer.from(known, 'latin1'),
      (acl) => withMappedIds(acl, (kind, id) => ids[kind].toClientInAcl(id)),
    );
  }

  private setAcl(node: Node, name: string, acl: Buffer, flags: number): Soon<void> {
    const { cache, changes, ids } = this.context;
    const hasNoAcl = cache.trust.hasFreshAttributes(node) && node.attr.accessAcl === '';
    // cp -p and sed -i set every mode this way, and a change of mode need not wait for the server.
    const mode = name === ACCESS_ACL && hasNoAcl ? modeEqualTo(acl) : undefined;
    if (mode !== undefined)
      return changes.attributes.set(node, {
        ...NO_CHANGES,
        mode: (node.attr.mode & SPECIAL_MODE_BITS) | mode,
      });
    const mapped = withMappedIds(acl, (kind, id) => ids[kind].toServerInAcl(id));
    return changes.attributes.setXattr(node, name, mapped, flags);
  }

  private nodeToChange(inode: number, name: string): Node {
    const node = this.context.cache.kernel.node(inode);
    this.context.changes.checkWritable();
    if (!this.isOffered(name)) throw new FsError('ENOTSUP');
    return node;
  }

  private isOffered(name: string): boolean {
    return name.startsWith(XATTR_PREFIX) || (isAclName(name) && this.context.remote.has(Feature.acls));
  }

  private hasNoUserXattrs(node: Node): boolean {
    return this.context.cache.trust.hasFreshAttributes(node) && !(node.attr.flags & AttrFlag.hasXattrs);
  }
}
