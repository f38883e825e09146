// Sending one payload or envelope to all gateways, until its fate is proven.

import { base64 } from "@scure/base";
import { equal, hash, hex, parse } from "./bytes.js";
import type { Cluster } from "./cluster.js";
import { isEnvelope, peek, signerOf } from "./envelope.js";
import { need, type Reason, REASONS } from "./errors.js";
import { askAll, type Gateway, proofOf, type Told, WAIT, within } from "./gateways.js";
import type { Members } from "./members.js";
import { checkClaim, placeOf, readReceipt, type Receipt } from "./receipt.js";

export type Fate = Receipt | Reason | "pruned";

const SAME_AT_ALL_NODES = ["too large", "invalid"];

/** How long the other gateways get to bring a proof, once more than f have pruned it. */
const PRUNED_MS = 5000;

/** How long they get to find a signer that may never have been used. */
const SIGNER_MS = 2000;

/** When to believe that history is gone. One gateway that still has it is enough. */
export class Pruning {
  readonly #pruned = new Set<Gateway>();
  #deadline = Infinity;

  constructor(private readonly members: Members) {}

  isProvenBy(gateway: Gateway, told: Told): boolean {
    if (told.error !== "pruned") return false;
    this.#pruned.add(gateway);
    if (this.#pruned.size < Math.min(this.members.f + 1, this.members.gateways.length))
      return false;
    this.#deadline = Math.min(this.#deadline, performance.now() + PRUNED_MS);
    return (
      this.#pruned.size === this.members.gateways.length || performance.now() >= this.#deadline
    );
  }
}

export class Delivery {
  readonly #id: Uint8Array;
  readonly #pruning: Pruning;
  readonly #refusals = new Map<Gateway, Reason>();
  #refusedBy: Cluster | undefined;
  /** Whether members have signed that the contents are in the blocks under another wrapping. */
  #isRepeat = false;

  /** `contents` is what `sent` holds, if this client has sealed it. */
  constructor(
    private readonly members: Members,

    private readonly sent: Uint8Array,
    public contents: Uint8Array | null,
  ) {
    this.#id = hash(sent);
    this.#pruning = new Pruning(members);
  }

  async fate(signal: AbortSignal): Promise<Fate> {
    const fate = await askAll(this.members.gateways, signal, (gateway, all) =>
      this.#send(gateway, all),
    );
    if (fate !== "repeat" || !this.#isRepeat) return fate;
    // The contents are public now, so their hash is no secret.
    const key = hash(this.contents!);
    return askAll(this.members.gateways, signal, async (gateway, all) => {
      // Only by the signer can a node tell that it has forgotten the first copy.
      let first = await this.#lookUp(gateway, all, signerOf(this.sent), 0);
      if (!first || first === "repeat") first = await this.#lookUp(gateway, all, key, WAIT);
      return first === "repeat" ? undefined : first;
    });
  }

  /** That of an envelope with the same contents and signer, which other members have opened. */
  receiptOfSigner(signal: AbortSignal): Promise<Receipt | undefined> {
    const attempt = async (gateway: Gateway, all: AbortSignal) => {
      const fate = await this.#lookUp(gateway, all, signerOf(this.sent), WAIT);
      return typeof fate === "string" ? undefined : fate;
    };
    const ask = (own: AbortSignal) => askAll(this.members.gateways, own, attempt);
    return within(signal, ask, SIGNER_MS).catch(() => undefined);
  }

  /** Each try sends again, since the gateway may have restarted, or a change have dropped it. */
  async #send(gateway: Gateway, signal: AbortSignal): Promise<Fate | undefined> {
    const { newest, given } = this.members;
    let reason: Reason | undefined = "too large";
    if (this.sent.length <= newest.maxPayload) {
      // Naming the newest generation keeps laggards from refusing by rules that have ended. But
      // proofs then leave out the changes since `given`, so those come from a second request.
      const query = { generation: newest.generation, ...(newest === given && { wait: WAIT }) };
      const body = JSON.stringify({ payloads: [base64.encode(this.sent)] });
      const told = await gateway.call(signal, "submit", query, body);
      if (told.error) return;
      if (told.receipts?.[0]) return this.#judge(told.receipts[0]);
      reason = told.refused?.[0]?.reason;
    }
    if (reason === undefined) return this.#lookUp(gateway, signal, this.#id, WAIT);
    if (!Object.hasOwn(REASONS, reason) || reason === "void") throw new Error("an unknown refusal");

    // What is refused now may have been delivered earlier. If this client sealed it then for other
    // members, the envelope was another, but the signer was the same.
    const isRetry = this.contents !== null && reason === "repeat";
    let fate = await this.#lookUp(gateway, signal, this.#id, 0);
    if (!fate && (isRetry || (this.contents && newest.generation))) {
      fate = await this.#lookUp(gateway, signal, signerOf(this.sent), isRetry ? WAIT : 1);
    }
    if (fate) return fate;
    gateway.problem = `it refuses the payload as ${reason}`;
    if (newest === this.members.newest && !isRetry) return this.#refuse(gateway, reason);
  }

  /**
   * One correct node that takes a payload is enough, so f refusals mean nothing. All correct nodes
   * agree on what is invalid, so f + 1 prove that. Each has its own `admit`, so that takes n - f.
   */
  #refuse(gateway: Gateway, reason: Reason): Reason | undefined {
    const { newest } = this.members;
    if (this.#refusedBy !== newest) this.#refusals.clear();
    this.#refusedBy = newest;
    const reasons = [...this.#refusals.set(gateway, reason).values()];
    const count = (one: Reason) => reasons.filter((each) => each === one).length;
    if (SAME_AT_ALL_NODES.includes(reason) && count(reason) > newest.f) return reason;
    if (reasons.length < Math.min(this.members.gateways.length, newest.n - newest.f)) return;
    return reasons.reduce((most, each) => (count(each) > count(most) ? each : most));
  }

  async #lookUp(gateway: Gateway, signal: AbortSignal, key: Uint8Array, wait: number) {
    const query = { generation: this.members.given.generation, wait };
    const told = await gateway.call(signal, `receipts/${hex(key)}`, query);
    if (!told.error) return this.#judge(told);
    if (this.#pruning.isProvenBy(gateway, told)) return "pruned";
    // A refusal counts only from a node that has looked, and found nothing.
    if (!["not delivered", "dropped"].includes(told.error)) throw new Error(gateway.problem!);
  }

  /** The receipt may be that of an earlier copy, which came in another wrapping. */
  #judge(told: Told): Fate {
    const claim = parse(proofOf(told.receipt), readReceipt);
    this.members.vet(claim.signed.changes, claim.signed.header.height);
    const isOfSent = equal(claim.id, this.#id);
    const payload = isOfSent ? this.sent : (this.contents ?? this.sent);
    const committee = checkClaim(this.members.given, payload, claim);
    if (!isOfSent || !isEnvelope(this.sent, committee.blockVersion)) return placeOf(claim);
    if (claim.outcome === "void") return "void";
    if (claim.outcome === "repeat" && claim.isUnlabelled) {
      this.#isRepeat = this.contents !== null; // Nobody opens another's envelope of a used signer.
      return "repeat";
    }
    need(claim.seal, "it lacks the seed of an envelope that opened");
    if (claim.outcome === "placed") return placeOf(claim);
    this.contents ??= peek(committee, this.sent, claim.seal.seed)!.payload;
    this.#isRepeat = true;
    return "repeat";
  }
}
