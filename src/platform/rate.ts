/** A speed, averaged over about the last `spanBytes`. */
export class Rate {
  bytes = 0;
  private ms = 0;

  constructor(private readonly spanBytes: number) {}

  get bytesPerMs(): number {
    return this.bytes / this.ms;
  }

  add(bytes: number, ms: number): void {
    const kept = Math.exp(-bytes / this.spanBytes);
    this.bytes = this.bytes * kept + bytes;
    this.ms = this.ms * kept + ms;
  }
}
