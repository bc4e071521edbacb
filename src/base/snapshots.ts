/** A tenant's share of the store's writes. */
export interface SnapshotQuota {
  /** Counts the bytes of a snapshot. Returns `false` while the tenant is beyond `limits.snapshotRate`. */
  takeSnapshotBytes(bytes: number): boolean;
}

/** Something that is written down while it lasts, so that another run of the host can restore it. */
export interface SnapshotSource {
  readonly tenant: { readonly quota: SnapshotQuota };
  /** Plain data for JSON, or `undefined` if there is nothing to restore at present. */
  snapshot(): { kind: string } | undefined;
  /** Whether it would go on after a restore. If not, its snapshot serves only to end it. */
  readonly goesOn: boolean;
  /** Another run of the host has it from now on: it is dropped here, and no peer is told. Absent if two hosts may have it. */
  relinquish?: () => void;
}

/** The store of snapshots, as its sources use it. No method waits for the store. */
export interface Snapshots {
  /** The name under which this run's snapshots are stored. */
  readonly set: string;
  /** Set while sources are being relinquished after a pause: when this run was last awake, in milliseconds since 1970. */
  readonly aliveAt: number | undefined;
  changed(source: SnapshotSource): void;
  ended(source: SnapshotSource): void;
  /**
   * Resolves once the source's changes so far are stored, or the store has failed to take them in time. The result is `false` if
   * another host has taken this run's snapshots over.
   */
  commit(source: SnapshotSource): Promise<boolean>;
}

/** A restored `CSeq` is raised by this much, to pass every request that was sent after the last snapshot. */
export const CSEQ_MARGIN = 10_000;

/** A rising `CSeq` needs a new snapshot only each time that it has used up a tenth of the margin. */
export const nearsMargin = (before: number, now: number): boolean =>
  Math.floor(before / (CSEQ_MARGIN / 10)) !== Math.floor(now / (CSEQ_MARGIN / 10));
