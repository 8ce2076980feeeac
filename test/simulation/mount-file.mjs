// System calls on an open file of the mount, through the kernel's pages.
import { CALLER, replied } from './path-walk.mjs';
import { product } from './product.mjs';

const { OpenFlag } = product('protocol/structs');

const LOCK_OWNER = 1n;

export class MountFile {
  inode;
  #handle;
  #bypassesPages;

  /** `openCall` is what `startCall` returned for the open. */
  constructor(calls, flags, openCall) {
    Object.assign(this, { calls, kernel: calls.kernel, fs: calls.fs, flags, openCall });
    /** What was changed before this time must show, whatever else holds. */
    this.currentAt = openCall.currentAt;
  }

  get isOpen() {
    return this.#handle !== undefined;
  }

  async open(inode) {
    const pages = await replied(
      (reply) => this.fs.files.open(CALLER, inode.id, this.flags, reply),
      (opened) => {
        this.onOpened(inode, opened);
        return opened.pages;
      },
    );
    // Once the reads under way have ended.
    if (pages !== 'keep') await inode.locked(() => inode.pages.clear());
  }

  onOpened(inode, { handle, pages }) {
    this.inode = inode;
    this.#handle = handle;
    this.#bypassesPages = pages === 'bypass';
    inode.users++;
    if (this.flags & OpenFlag.write) inode.writers++;
    if (pages !== 'keep' || this.flags & OpenFlag.truncate) inode.pages.clear();
    if (this.flags & OpenFlag.truncate) this.#onSizeChanged(0);
  }

  stat() {
    return this.calls.attributesOf(this.inode, this.calls.startCall(this));
  }

  /** The whole file. */
  async read() {
    const { inode, calls } = this;
    const sees = calls.startCall(this);
    const { size } = await calls.attributesOf(inode, () => {}, 'kernel');
    // Linux ignores a reply that a drop has overtaken, and goes by the older size for this one read.
    sees.wasOvertaken = size !== inode.size;
    const parts = [];
    for (let index = 0; ; index++) {
      const left = inode.size - index * calls.pageBytes;
      const page = left > 0 && (inode.pages.get(index) ?? (await inode.locked(() => this.#fetchPage(index))));
      const part = page
        ? page.subarray(0, Math.max(inode.size - index * calls.pageBytes, 0))
        : Buffer.alloc(0);
      sees(inode, `page ${index}`, part);
      parts.push(Buffer.from(part));
      if (part.length < calls.pageBytes) return Buffer.concat(parts);
    }
  }

  /** With O_APPEND the offset does not count. */
  async write(data, givenOffset) {
    const { inode } = this;
    const append = (this.flags & OpenFlag.append) !== 0;
    const offset = append ? inode.size : givenOffset;
    const kind = { fromMapping: false, append, direct: false, sync: 'none', dropsPrivileges: false };
    // Before Linux 6.6, a write that bypasses the pages leaves them as they are.
    if (!this.#bypassesPages) await inode.locked(() => this.#copyIntoPages(data, offset));
    try {
      await this.fs.data.write(CALLER, { handle: this.#handle, offset }, data, kind);
    } catch (error) {
      inode.pages.clear();
      throw error;
    }
    this.#onSizeChanged(Math.max(inode.size, offset + data.length));
  }

  truncate(size) {
    return this.calls.setAttributes(this.inode, this.#handle, { size });
  }

  sync() {
    return this.fs.data.sync(this.#handle, false);
  }

  async lock() {
    const askedAt = this.kernel.scheduler.now;
    await this.fs.locks.setWholeFile(CALLER, this.#handle, 'read', true);
    this.currentAt = askedAt;
  }

  async close() {
    const { inode, kernel } = this;
    try {
      await this.fs.files.flush(this.#handle, LOCK_OWNER);
    } finally {
      if (this.flags & OpenFlag.write) {
        inode.writers--;
        inode.lastWrittenAt = kernel.scheduler.now;
      }
      // The program does not wait for this.
      void Promise.resolve(this.fs.files.release(this.#handle)).then(() => {
        inode.users--;
        kernel.forgetUnused();
      });
    }
  }

  #onSizeChanged(size) {
    this.inode.size = size;
    this.kernel.expireAttributes(this.inode);
  }

  #fetchPage(index) {
    const { inode, kernel } = this;
    const { pageBytes } = this.calls;
    const offset = index * pageBytes;
    const askedAt = kernel.version;
    return replied(
      (reply) => this.fs.data.read({ handle: this.#handle, offset }, pageBytes, reply),
      (data) => {
        const page = Buffer.concat([data], pageBytes);
        const endsEarly = offset + data.length < Math.min(inode.size, offset + pageBytes);
        if (!endsEarly) inode.pages.set(index, page);
        else if (inode.attrVersion <= askedAt) inode.size = offset + data.length;
        return endsEarly ? page.subarray(0, data.length) : page;
      },
    );
  }

  /** A page that is only partly written is kept only if the rest of it was there. */
  #copyIntoPages(data, offset) {
    const { pages } = this.inode;
    const { pageBytes } = this.calls;
    for (let at = 0; at < data.length;) {
      const index = Math.floor((offset + at) / pageBytes);
      const start = (offset + at) % pageBytes;
      const part = data.subarray(at, at + pageBytes - start);
      if (part.length === pageBytes) pages.set(index, Buffer.from(part));
      else if (pages.has(index)) part.copy(pages.get(index), start);
      at += part.length;
    }
  }
}
