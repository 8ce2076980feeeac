// Extended attributes: `user.*`, and POSIX ACLs, which come with a file's other attributes.
import { FsError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import { ACCESS_ACL, AttrFlag, DEFAULT_ACL, XATTR_PREFIX, isAclName } from '../../protocol/structs';
import { modeEqualTo, withMappedIds } from '../acl';
import type { IdMap } from '../id-map';
import type { Remote } from '../remote';
import { type Attributes, NO_CHANGES } from './attributes';
import type { Node } from './node';
import type { Tree } from './tree';

const SPECIAL_MODE_BITS = 0o7000;

export class Xattrs {
  constructor(
    private readonly tree: Tree,
    private readonly remote: Remote,
    private readonly attributes: Attributes,
    private readonly ids: () => IdMap,
  ) {}

  isOffered(name: string): boolean {
    return name.startsWith(XATTR_PREFIX) || (isAclName(name) && this.remote.session.has(Feature.acls));
  }

  async get(node: Node, name: string): Promise<Buffer> {
    if (!isAclName(name)) {
      if (this.hasNone(node)) throw new FsError('ENODATA');
      return this.fetch(node, name);
    }
    await this.attributes.freshen(node, false);
    const known = name === ACCESS_ACL ? node.attr.accessAcl : node.attr.defaultAcl;
    if (known === '') throw new FsError('ENODATA');
    const acl = known === undefined ? await this.fetch(node, name) : Buffer.from(known, 'latin1');
    return withMappedIds(acl, (kind, id) => this.ids()[kind].toClientInAcl(id));
  }

  async list(node: Node): Promise<string[]> {
    const { accessAcl, defaultAcl } = node.attr;
    const known = this.hasNone(node) && [
      ...(accessAcl === '' ? [] : [ACCESS_ACL]),
      ...(defaultAcl === '' ? [] : [DEFAULT_ACL]),
    ];
    const names =
      known ||
      (await this.remote.call(
        'listXattrs',
        (targetOf) => ({ target: targetOf(node) }),
        (reply) => reply.names,
      ));
    return names.filter((name) => this.isOffered(name) && !name.includes('\0'));
  }

  async set(node: Node, name: string, given: Buffer, flags: number): Promise<void> {
    this.checkChange(name);
    const isAcl = isAclName(name) && given.length > 0;
    // cp -p and sed -i set every mode this way, and a change of mode need not wait for the server.
    const mode = isAcl && name === ACCESS_ACL && this.hasNoAcl(node) ? modeEqualTo(given) : undefined;
    if (mode !== undefined) {
      await this.attributes.change(node, {
        ...NO_CHANGES,
        mode: (node.attr.mode & SPECIAL_MODE_BITS) | mode,
      });
    } else {
      const value = isAcl ? withMappedIds(given, (kind, id) => this.ids()[kind].toServerInAcl(id)) : given;
      await this.remote.call(
        'setXattr',
        (targetOf) => ({ target: targetOf(node), name, flags, value }),
        ({ attr }) => this.tree.refresh(node, attr, 0, 'kernel'),
      );
    }
  }

  async remove(node: Node, name: string): Promise<void> {
    this.checkChange(name);
    await this.remote.call(
      'removeXattr',
      (targetOf) => ({ target: targetOf(node), name }),
      ({ attr }) => this.tree.refresh(node, attr, 0, 'kernel'),
    );
  }

  private checkChange(name: string): void {
    this.remote.checkWritable();
    if (!this.isOffered(name)) throw new FsError('ENOTSUP');
  }

  private fetch(node: Node, name: string): Promise<Buffer> {
    return this.remote.call(
      'getXattr',
      (targetOf) => ({ target: targetOf(node), name }),
      ({ value }) => value,
    );
  }

  private hasNone(node: Node): boolean {
    return node.attrUntil > performance.now() && !(node.attr.flags & AttrFlag.hasXattrs);
  }

  private hasNoAcl(node: Node): boolean {
    return node.attrUntil > performance.now() && node.attr.accessAcl === '';
  }
}
