// Gives a staged version its name. A rename does that in one step. Where the server's file must stay the same one, the
// version is copied into it instead, within one batch, which no cut of the link can divide.
import { NO_CHANGES, type FileRef } from '../../protocol/changes';
import { LIMITS } from '../../protocol/limits';
import { type Owner, childPath, isRegular } from '../../protocol/structs';
import { type PinStore, State, type StoredFile } from '../pin-store/pin-store';
import { owns } from './access';
import { type Step, occupantOf, placeRefOf, refOf, stepOf } from './courier';
import { type Plans, xattrChanges } from './plans';
import { type Upload, basisOf } from './staging';

export class Publishing {
  constructor(
    private readonly store: PinStore,
    private readonly plans: Plans,
    private readonly account: () => Owner,
  ) {}

  /** Whether the upload still belongs at its name, and the server has not changed that since the last merge. */
  isDue({ name: before, file, failure, basis }: Upload): boolean {
    const { names, files } = this.store;
    const { mine, base, theirs } = names.at(before.dir, before.name);
    const hasNews = files.find(base)?.theirs !== undefined;
    return (
      !failure &&
      mine === file &&
      base === before.base &&
      theirs === base &&
      !hasNews &&
      basisOf(this.store, before) === basis &&
      !!this.plans.directory(before.dir)
    );
  }

  /** A new file would lack the old one's links outside the pins, or perhaps its owner or group. */
  mustKeepFile({ name, file: id, isLink, sent }: Upload): boolean {
    const { base } = this.store.files.get(id);
    if (isLink || name.base !== id || !base || !isRegular(sent.attr.mode)) return false;
    const hasOtherLinks = base.attr.nlink > this.store.names.of(id, 'base').length;
    return (
      hasOtherLinks || !owns(this.account(), base.attr) || !this.plans.getsGroup(name.dir, base.attr.gid)
    );
  }

  /** `first` is the number that the first of the steps will have in its round. */
  stepsOf(upload: Upload, isInPlace: boolean, first: number): Step[] {
    const { name, file, sent, isLink, temporary, staged } = upload;
    const dir = this.plans.directory(name.dir);
    const occupant = this.store.files.find(name.base);
    const receipt = { kind: isLink ? 'link' : 'put', file, dir: name.dir, name: name.name, sent } as const;
    if (!dir) return [];
    if (!isInPlace || !occupant?.base) {
      const [at, to] = [
        placeRefOf(dir, temporary.name, { after: 0, ...staged }),
        placeRefOf(dir, name.name, occupantOf(occupant)),
      ];
      return [stepOf({ kind: 'rename', at, to, flags: 0 }, receipt)];
    }
    const steps: Step[] = [];
    const target = { handle: 0, path: childPath(dir.path, name.name), ...occupantOf(occupant) };
    const ref = (): FileRef =>
      refOf(target, { ...occupantOf(occupant), after: steps.length > 0 ? first + steps.length - 1 : 0 });
    const source = refOf({ handle: 0, path: childPath(dir.path, temporary.name), ...staged });
    const place = { file, dir: name.dir, name: name.name };
    const copy = (offset: number, length: number): Step =>
      stepOf(
        { kind: 'copy', file: ref(), time: undefined, offset, length, source, sourceOffset: offset },
        place,
      );
    // This one changes nothing. If it was made, so are all the others, even after a restart of the server.
    steps.push(copy(0, 0));
    for (let offset = 0; offset < sent.attr.size; offset += LIMITS.copyBytes)
      steps.push(copy(offset, Math.min(sent.attr.size - offset, LIMITS.copyBytes)));
    for (const change of xattrChanges(ref, sent, occupant.base))
      steps.push(stepOf(Object.assign(change, { file: ref() }), place));
    steps.push(
      stepOf(
        {
          kind: 'setattr',
          ...NO_CHANGES,
          ...this.attributesOf(occupant, upload),
          file: ref(),
          size: sent.attr.size,
        },
        receipt,
      ),
    );
    return steps.map((step, at) => ({ ...step, isSequel: at > 0 }));
  }

  /** Only the owner may set these. */
  private attributesOf({ base, state }: StoredFile, { sent: { attr } }: Upload) {
    if (!base || !owns(this.account(), base.attr)) return {};
    const mode = state & State.retouched && attr.mode !== base.attr.mode ? attr.mode & 0o7777 : undefined;
    return { mode, mtime: { set: 'given', time: attr.mtime } } as const;
  }
}
