import { isBytes } from "@noble/curves/utils.js";
import { bytesOf, type Data, equal } from "./bytes.js";
import type { Cluster } from "./cluster.js";
import { Delivery } from "./delivery.js";
import { committeeId, isEnvelope, type Label, sealAny } from "./envelope.js";
import { PrunedError, RefusedError, TimeoutError } from "./errors.js";
import { type Gateway, gatewaysOf, within } from "./gateways.js";
import { Members } from "./members.js";
import type { Receipt } from "./receipt.js";
import { storedSecret } from "./secret.js";

export interface ClientOptions {
  /**
   * 32 random bytes, from which envelopes derive, so that a retry is the same envelope. By default
   * they are kept in `localStorage`, or under Node.js in ~/.local/state/qofab/client.secret.
   */
  secret?: Uint8Array;
}

export interface CallOptions {
  /** Milliseconds until the call throws `TimeoutError`: 60,000 by default, and may be Infinity. */
  timeoutMs?: number;
  signal?: AbortSignal;
}

export interface SubmitOptions extends CallOptions {
  /** With false, the payload goes in the open, where it can be front-run. */
  seal?: boolean;
  label?: Label;
}

/** A wallet's way to a chain. It believes only what it has verified, and needs no closing. */
export class Client {
  readonly #gateways: Gateway[];
  readonly #members: Members;
  readonly #secret: Uint8Array | undefined;

  /** `cluster` may be any earlier one of the chain. Give one gateway for each present member. */
  constructor(cluster: Cluster, gateways: readonly string[], { secret }: ClientOptions = {}) {
    if (!isBytes(cluster?.identity)) throw new TypeError("cluster must come from readCluster");
    if (secret !== undefined && !(isBytes(secret) && secret.length === 32)) {
      throw new TypeError("secret must be 32 random bytes");
    }
    this.#gateways = gatewaysOf(gateways);
    this.#members = new Members(cluster, this.#gateways);
    this.#secret = secret && bytesOf(secret);
  }

  /** The newest cluster that this client has verified. */
  get cluster(): Cluster {
    return this.#members.newest;
  }

  /** `cluster`, once n - f of its members have signed that it is in force. */
  newestCluster(options: CallOptions = {}): Promise<Cluster> {
    return this.#call(options, "no attestation", (signal) => this.#members.attested(signal));
  }

  /**
   * Seals a payload, sends it to all nodes, and gives its verified receipt. An envelope is sent as
   * it is. Submitting a payload again is harmless, and gives its first receipt.
   */
  submit(payload: Data, options: SubmitOptions = {}): Promise<Receipt> {
    const lack = "no receipt, though the payload may still be delivered,";
    return this.#call(options, lack, (signal) => this.#submit(bytesOf(payload), options, signal));
  }

  /** For each gateway whose last answer was of no use, the reason. */
  problems(): Record<string, string> {
    const troubled = this.#gateways.filter(({ problem }) => problem);
    return Object.fromEntries(troubled.map(({ name, problem }) => [name, problem!]));
  }

  async #call<T>(options: CallOptions, lack: string, work: (signal: AbortSignal) => Promise<T>) {
    const { timeoutMs = 60_000, signal } = options;
    if (!(timeoutMs >= 0)) throw new TypeError("timeoutMs must be a number, 0 or more");
    const late = () => {
      const problems = Object.entries(this.problems()).map((each) => each.join(": "));
      const lines = [`${lack} in ${timeoutMs / 1000} s`, this.#members.shortage, ...problems];
      return new TimeoutError(lines.filter(Boolean).join("\n  "));
    };
    return within(signal, timeoutMs, late, work);
  }

  async #submit(
    payload: Uint8Array,
    options: SubmitOptions,
    signal: AbortSignal,
  ): Promise<Receipt> {
    const { seal = true, label } = options;
    if (typeof seal !== "boolean" || (label && !seal)) {
      throw new TypeError("seal must be true or false, and only a sealed payload has a label");
    }
    const secret = seal && !isEnvelope(payload) ? (this.#secret ?? storedSecret()) : null;
    const members = this.#members;
    // A plain payload waits for this too, so that it never goes to another chain.
    let cluster = await members.attested(signal);
    for (let attempt = 0; ;) {
      const sent = secret ? sealAny(cluster, payload, { label, secret, attempt }) : payload;
      const fate = await new Delivery(members, this.#gateways, sent, secret && payload).fate(
        signal,
      );
      if (typeof fate !== "string") return fate;
      if (fate === "pruned") throw new PrunedError("the block that delivered it is pruned");

      // Liars and laggards may refuse for a cluster that has ended.
      const before = cluster;
      members.expire();
      cluster = await members.attested(signal);
      if (
        cluster !== before &&
        (fate !== "void" || !equal(committeeId(cluster), committeeId(before)))
      )
        continue;
      // An envelope that was void while its committee was away is spent. Coming back takes two
      // changes, so this cannot go on for ever.
      if (fate !== "void" || !secret || ++attempt > cluster.generation / 2)
        throw new RefusedError(fate);
    }
  }
}
