// The kernel keeps names, attributes and pages above this client. This is how it is told to drop them.

export interface KernelInode {
  readonly id: number;
  /** 0 if the kernel does not have the inode. */
  readonly kernelReferences: number;
  /** Rises each time that the kernel has dropped its attributes. */
  dropsDone: number;
}

export interface KernelName {
  readonly parent: Omit<KernelInode, 'dropsDone'>;
  readonly name: string;
}

/** What the kernel does at an open: `keep` or `discard` the pages that it has, or `bypass` them for this descriptor. */
export type KernelPages = 'keep' | 'discard' | 'bypass';

/** A drop is only queued. Drops of the same object merge while they wait. */
export interface KernelCache {
  /** Whether the kernel can ask about a name again without first detaching it. */
  readonly canRevalidate: boolean;
  dropAttributes(inode: KernelInode): void;
  /** Drops the attributes too, and writes out pages that were changed through a mapping. */
  dropPages(inode: KernelInode): void;
  /** Detaches the name: programs inside such a directory lose their path. */
  dropName(name: KernelName): void;
  /** Makes the kernel ask again. Without `canRevalidate` it is `dropName`. */
  revalidateName(name: KernelName): void;
}

/** For calls that wait for the kernel. */
export interface KernelProgress {
  /** Names are being evicted faster than the kernel gives them back. */
  readonly isFarBehind: boolean;
  /** Resolves once the drops queued so far are done: all of them, or those of attributes and pages. */
  whenDropped(what: 'all' | 'inodes'): Promise<void>;
  /** A copy of the file's first pages, up to the first that the kernel lacks. They may be out of date, or unfilled. */
  readPages(inode: KernelInode, length: number): Promise<Buffer>;
}
