import { isBytes } from "@noble/curves/utils.js";
import { type Answer, fetchAnswer, fetchResult } from "./application.js";
import { bytesOf, type Data, equal } from "./bytes.js";
import type { Cluster } from "./cluster.js";
import { Delivery } from "./delivery.js";
import { committeeId, isEnvelope, type Label, sealAny } from "./envelope.js";
import { PrunedError, RefusedError, TimeoutError } from "./errors.js";
import { gatewaysOf, Turns, within } from "./gateways.js";
import { Members } from "./members.js";
import type { Receipt } from "./receipt.js";
import type { Result } from "./result.js";
import { storedSecret } from "./secret.js";

/** Far below a gateway's limit on connections. Beyond that, a payload would reach only some nodes. */
const CALLS_AT_ONCE = 16;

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
  readonly #members: Members;
  readonly #turns = new Turns(CALLS_AT_ONCE);
  readonly #secret: Uint8Array | undefined;
  /** The highest that a receipt or an answer has proven. */
  #height = 0;

  /** `cluster` may be any earlier one of the chain. Give one gateway for each present member. */
  constructor(cluster: Cluster, gateways: readonly string[], { secret }: ClientOptions = {}) {
    if (!isBytes(cluster?.identity)) throw new TypeError("cluster must come from readCluster");
    if (secret !== undefined && !(isBytes(secret) && secret.length === 32)) {
      throw new TypeError("secret must be 32 random bytes");
    }
    this.#members = new Members(cluster, gatewaysOf(gateways));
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
  async submit(payload: Data, options: SubmitOptions = {}): Promise<Receipt> {
    const lack = "no receipt, though the payload may still be delivered,";
    const bytes = bytesOf(payload);
    const work = (signal: AbortSignal) => this.#submit(bytes, options, signal);
    return (await this.#call(options, lack, work)).receipt;
  }

  /** `submit`, and then the proof of what the application has made of the payload. */
  async execute(payload: Data, options: SubmitOptions = {}): Promise<Result> {
    const lack = "no result, though the payload may still be executed,";
    const bytes = bytesOf(payload);
    return this.#call(options, lack, async (signal) => {
      const { receipt, delivered } = await this.#submit(bytes, options, signal);
      return fetchResult(this.#members, delivered, receipt, signal);
    });
  }

  /** What f + 1 members' applications answer, from a state no older than all this client has seen. */
  async query(request: Data, options: CallOptions = {}): Promise<Answer> {
    const bytes = bytesOf(request, "a request");
    return this.#call(options, "no answer that enough members agree on", async (signal) => {
      const answer = await fetchAnswer(this.#members, bytes, this.#height, signal);
      this.#height = Math.max(this.#height, answer.height);
      return answer;
    });
  }

  /** For each gateway whose last answer was of no use, the reason. */
  problems(): Record<string, string> {
    const troubled = this.#members.gateways.filter(({ problem }) => problem);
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
    return within(signal, (own) => this.#turns.run(own, () => work(own)), timeoutMs, late);
  }

  /** `delivered` is what the receipt is of: the payload, or its contents if those came earlier. */
  async #submit(payload: Uint8Array, { seal = true, label }: SubmitOptions, signal: AbortSignal) {
    const isLabelled = typeof label === "function" || Boolean(label?.length);
    if (typeof seal !== "boolean" || (isLabelled && !seal)) {
      throw new TypeError("seal must be true or false, and only a sealed payload has a label");
    }
    const secret = seal && !isEnvelope(payload) ? (this.#secret ?? storedSecret()) : null;
    const members = this.#members;
    for (let attempt = 0; ;) {
      // A plain payload waits for this too, so that it never goes to another chain.
      const cluster = await members.attested(signal);
      const sent = secret ? sealAny(cluster, payload, { label, secret, attempt }) : payload;
      const delivery = new Delivery(members, sent, secret && payload);
      const fate = await delivery.fate(signal);
      if (fate === "pruned") throw new PrunedError("the block that delivered it is pruned");
      if (typeof fate !== "string") return this.#placed(fate, delivery.contents ?? payload);

      members.expire(); // A refusal may come before the news of the change that caused it.
      const now = await members.attested(signal);
      if (fate !== "void") {
        if (now === cluster) throw new RefusedError(fate);
      } else if (!secret || equal(committeeId(now), committeeId(cluster))) {
        // An envelope that was void while its committee was away is spent. Coming back takes two
        // changes, so this cannot go on for ever.
        if (!secret || ++attempt > now.generation / 2) throw new RefusedError(fate);
        if (isLabelled) {
          // Another attempt has another signer, so it could be charged too.
          const earlier = await delivery.receiptOfSigner(signal);
          if (!earlier) throw new RefusedError(fate);
          return this.#placed(earlier, payload);
        }
      }
    }
  }

  #placed(receipt: Receipt, delivered: Uint8Array) {
    this.#height = Math.max(this.#height, receipt.height);
    return { receipt, delivered };
  }
}
