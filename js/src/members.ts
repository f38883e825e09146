// Who the members are now. A gateway can hide a change but not invent one.

import { randomBytes } from "@noble/hashes/utils.js";
import { equal, hex, parse } from "./bytes.js";
import type { Cluster } from "./cluster.js";
import { ConfigError, need, ProofError } from "./errors.js";
import { askAll, type Gateway, proofOf, within } from "./gateways.js";
import { attesters, type Closing, readAttestation, readClosing, successorOf } from "./signed.js";

/** How long after its challenge was drawn an attestation counts. */
const FRESH_MS = 30_000;

/** By the wall clock, since the monotonic one stands still while a laptop sleeps. */
const isFresh = (drawn: number) => drawn <= Date.now() && Date.now() < drawn + FRESH_MS;

export class Members {
  newest: Cluster;
  /** For each generation that has ended, the certificate that ended it. */
  readonly #closings = new Map<number, Closing>();
  /** Those of `newest` who have signed the open challenge, and when the last good one was drawn. */
  readonly #signers = new Set<number>();
  #attested = 0;
  #asking: Promise<unknown> | null = null;

  /** Every proof is verified from `given`, so that it holds for whoever has that file. */
  constructor(
    readonly given: Cluster,
    readonly gateways: readonly Gateway[],
  ) {
    this.newest = given;
  }

  /** How many gateways may be faulty. They may be those of a cluster that has grown. */
  get f(): number {
    return Math.max(this.newest.f, Math.floor((this.gateways.length - 1) / 3));
  }

  /** What a call waits for, if it is an attestation. */
  get shortage(): string | null {
    const { n, f, fingerprint } = this.newest;
    const count = `only ${this.#signers.size} of the ${n - f} members needed`;
    return this.#asking && `${count} have signed that cluster ${fingerprint} is still in force`;
  }

  expire(): void {
    this.#attested = 0;
  }

  /** Learns from a proof's changes, and refuses it if its signers had retired by its `height`. */
  vet(changes: readonly Closing[], height = 0n): void {
    let { generation } = this.given;
    for (const closing of changes) {
      need(closing.generation === generation + 1, "its changes are out of order");
      const known = this.#closings.get(generation);
      need(!known || equal(known.digest, closing.digest), "its change contradicts another");
      if (!known) {
        this.newest = successorOf(this.newest, closing);
        this.#closings.set(generation, closing);
        this.#signers.clear();
        this.expire();
      }
      generation++;
    }
    const ended = this.#closings.get(generation);
    need(!ended || height <= ended.header.height, "its signers had retired before that block");
  }

  async fetchChanges(gateway: Gateway, signal: AbortSignal): Promise<void> {
    const { generation } = this.given;
    const { changes = [] } = await gateway.call(signal, "changes", { generation });
    this.vet(changes.map((each: unknown) => parse(proofOf(each), readClosing)));
  }

  /** `newest`, once n - f of its members have signed that it was in force a moment ago. */
  async attested(signal: AbortSignal): Promise<Cluster> {
    while (!isFresh(this.#attested)) {
      // Calls share one challenge. If the call that drew it ends, another draws the next.
      const asking = (this.#asking ??= this.#challenge(signal).finally(
        () => (this.#asking = null),
      ));
      const failure = await within(signal, () => asking);
      if (failure instanceof ConfigError) throw failure;
    }
    return this.newest;
  }

  /** Never rejects, since other calls than its own wait for it. */
  #challenge(signal: AbortSignal): Promise<unknown> {
    const [challenge, drawn, strangers] = [randomBytes(32), Date.now(), new Set<Gateway>()];
    this.#signers.clear();

    const attempt = async (gateway: Gateway, signal: AbortSignal, tries: number) => {
      const { n, f, generation } = this.newest;
      // A gateway can gather its peers' signatures too, for members that we cannot reach.
      const gather = Number(tries > 0 || this.gateways.length < n - f);
      const query = { challenge: hex(challenge), generation, gather };
      const told = await gateway.call(signal, "attestation", query);
      if (told.error) return;
      try {
        const attestation = parse(proofOf(told.attestation), readAttestation);
        if (attestation.generation > this.newest.generation)
          await this.fetchChanges(gateway, signal);
        if (attestation.generation < this.newest.generation || signal.aborted) return;
        for (const signer of attesters(this.newest, challenge, attestation))
          this.#signers.add(signer);
        strangers.delete(gateway);
      } catch (error) {
        if (!(error instanceof ProofError)) throw error;
        gateway.blame(error);
        strangers.add(gateway);
      }
      const needed = this.newest.n - this.newest.f;
      if (this.#signers.size >= needed) return (this.#attested = drawn);
      if (strangers.size >= Math.min(this.gateways.length, Math.max(needed, this.f + 1))) {
        return new ConfigError(`the gateways do not serve cluster ${this.newest.fingerprint}`);
      }
    };
    const ask = (signal: AbortSignal) => askAll(this.gateways, signal, attempt);
    return within(signal, ask, FRESH_MS).catch(() => {});
  }
}
