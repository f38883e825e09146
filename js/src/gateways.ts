// Asking all gateways at once. Any of them may be dead, slow or lying, so every step is bounded.

import { base64 } from "@scure/base";
import { bytesOf } from "./bytes.js";
import { ConfigError, ProofError } from "./errors.js";

/** Seconds for which a gateway is asked to wait for an answer. */
export const WAIT = 10;

const REQUEST_MS = 3000 * WAIT;
const [FIRST_PAUSE_MS, LAST_PAUSE_MS] = [200, 3200];
const LONGEST_ANSWER = 16 * 2 ** 20;

/** A gateway's JSON. Nothing in it is believed, not even its shape. */
export type Told = Record<string, any>;

export function proofOf(text: unknown): Uint8Array {
  try {
    return base64.decode(text as string);
  } catch {
    throw new ProofError("it is missing, or is not base64");
  }
}

/** The scopes inside each signal. They share one listener, as Node.js warns of more than ten. */
const inside = new WeakMap<AbortSignal, Set<AbortController>>();

function scopesInside(signal: AbortSignal): Set<AbortController> {
  if (!inside.has(signal)) {
    const scopes = new Set<AbortController>();
    signal.addEventListener("abort", () => scopes.forEach((each) => each.abort(signal.reason)));
    inside.set(signal, scopes);
  }
  return inside.get(signal)!;
}

/** Runs `work` with a signal that aborts with `parent`, after `ms`, and when the work is done. */
export async function within<T>(
  parent: AbortSignal | undefined,
  work: (signal: AbortSignal) => Promise<T>,
  ms = Infinity,
  late = () => new Error(`no answer in ${ms / 1000} s`),
): Promise<T> {
  parent?.throwIfAborted();
  const scope = new AbortController();
  const siblings = parent && scopesInside(parent).add(scope);
  const timer = ms < 2 ** 31 ? setTimeout(() => scope.abort(late()), ms) : undefined;
  try {
    return await new Promise((resolve, reject) => {
      scope.signal.onabort = () => reject(scope.signal.reason);
      work(scope.signal).then(resolve, reject);
    });
  } finally {
    clearTimeout(timer);
    siblings?.delete(scope);
    scope.abort();
  }
}

/** Ends early if the signal aborts. */
async function pause(signal: AbortSignal, ms: number): Promise<void> {
  await within(signal, () => new Promise(() => {}), ms).catch(() => {});
}

/** Lets so many jobs run at once, and the others follow in order. */
export class Turns {
  readonly #waiting = new Set<() => void>();

  constructor(private free: number) {}

  async run<T>(signal: AbortSignal, job: () => Promise<T>): Promise<T> {
    if (this.free) this.free--;
    else {
      await new Promise<void>((begin) => {
        this.#waiting.add(begin);
        signal.addEventListener("abort", () => this.#waiting.delete(begin));
      });
    }
    try {
      return await job();
    } finally {
      const [next] = this.#waiting;
      if (next && this.#waiting.delete(next)) next();
      else this.free++;
    }
  }
}

export class Gateway {
  /** Its URL without any password. */
  readonly name: string;
  /** What went wrong in the last exchange with it. */
  problem: string | null = null;
  readonly #headers: Record<string, string> = {};

  constructor(address: string) {
    // A page that came by TLS may not call anything without it.
    const scheme = globalThis.location?.protocol === "https:" ? "https" : "http";
    const text = String(address).includes("://") ? address : `${scheme}://${address}`;
    const url = URL.canParse(text) ? new URL(text) : null;
    if (!url || !/^https?:$/.test(url.protocol) || typeof address !== "string") {
      throw new ConfigError('a gateway must be "host:port", or an http or https URL');
    }
    this.name = url.origin + url.pathname.replace(/\/+$/, "");
    if (url.username || url.password) {
      const login = decodeURIComponent(`${url.username}:${url.password}`);
      this.#headers.Authorization = `Basic ${base64.encode(bytesOf(login))}`;
    }
  }

  /** Its answer, which may be a refusal with an `error`. A `body` makes it a POST. */
  call(signal: AbortSignal, path: string, query: Told, body?: string | Uint8Array): Promise<Told> {
    const exchange = async (signal: AbortSignal) => {
      // It names no type for the body, which spares a browser its preflight request.
      const response = await fetch(`${this.name}/v1/${path}?${new URLSearchParams(query)}`, {
        ...(body !== undefined && { method: "POST", body: body as BodyInit }),
        headers: this.#headers,
        redirect: "error",
        signal,
      });
      const [reader, decoder] = [response.body?.getReader(), new TextDecoder()];
      let text = "";
      for (let piece; (piece = (await reader?.read())?.value);) {
        text += decoder.decode(piece, { stream: true });
        if (text.length > LONGEST_ANSWER) throw new Error("its answer is too long");
      }
      if (!text.trimStart().startsWith("{")) throw new Error(`status ${response.status}, no JSON`);
      const told = JSON.parse(text);
      this.problem = told.error ? printable(`${told.error}: ${told.message}`) : null;
      return told;
    };
    return within(signal, exchange, REQUEST_MS);
  }

  blame(error: any): void {
    const cause = error?.cause?.message || error?.message;
    this.problem = printable(error instanceof ProofError ? `a false proof: ${cause}` : `${cause}`);
  }
}

/** A gateway's words end up in errors and logs. */
const printable = (text: string) => text.slice(0, 200).replace(/[^ -~]/g, "?");

export function gatewaysOf(addresses: readonly string[]): Gateway[] {
  if (!Array.isArray(addresses) || !addresses.length) {
    throw new ConfigError('give a list with one gateway for each node, like ["host:port", ...]');
  }
  const gateways = addresses.map((address) => new Gateway(address));
  const twice = gateways.map(({ name }) => name).find((name, at, all) => all.indexOf(name) < at);
  if (twice) throw new ConfigError(`the gateway ${twice} is given twice`);
  return gateways;
}

/**
 * Runs `attempt` on every gateway, again and again, until one gives something. What it throws is
 * that gateway's fault, and ends nothing.
 */
export function askAll<T>(
  gateways: readonly Gateway[],
  signal: AbortSignal,
  attempt: (gateway: Gateway, signal: AbortSignal, tries: number) => Promise<T | undefined>,
): Promise<T> {
  async function ask(gateway: Gateway, signal: AbortSignal): Promise<T> {
    for (let tries = 0; ; tries++) {
      signal.throwIfAborted();
      const began = performance.now();
      try {
        const found = await attempt(gateway, signal, tries);
        if (found !== undefined) return found;
      } catch (error) {
        if (!signal.aborted) gateway.blame(error);
      }
      const isFull = /^(over limit|busy):/.test(gateway.problem ?? ""); // It asks for a second.
      const due = began + Math.min(FIRST_PAUSE_MS * 2 ** tries, LAST_PAUSE_MS);
      await pause(signal, Math.max(due - performance.now(), isFull ? 1000 : 0));
    }
  }
  return within(signal, (all) => Promise.race(gateways.map((g) => ask(g, all))));
}
