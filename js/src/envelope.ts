// Sealing. Everything in an envelope follows from its payload, its label and one seed.

import { chacha20poly1305 } from "@noble/ciphers/chacha.js";
import { ed25519, x25519 } from "@noble/curves/ed25519.js";
import { randomBytes } from "@noble/hashes/utils.js";
import { bytesOf, type Data, equal, hash, int, join, uint } from "./bytes.js";
import { BLOCK_VERSION, type Cluster } from "./cluster.js";
import { isSigned } from "./ed25519.js";
import { RefusedError } from "./errors.js";

/** Those among whom a seed is shared. A cluster is one. */
export type Committee = Pick<Cluster, "chain" | "f" | "curveKeys" | "blockVersion">;

/** An envelope's public label, or a function that makes it from the envelope's signer. */
export type Label = Data | ((signer: Uint8Array) => Data);

export interface SealOptions {
  label?: Label;
  /** At least 16 random bytes. With the same secret, the same call gives the same envelope. */
  secret?: Uint8Array;
  /** Another attempt has another signer. */
  attempt?: number;
}

const PRIME = 2n ** 255n - 19n;
const TAG = bytesOf("\0qofab\0");
const SLOTS_AT = 104;

const H = (name: string, ...parts: Uint8Array[]) => hash(bytesOf(`qofab seal ${name}\0`), ...parts);

/** The nonce is fixed, because each key encrypts one payload only. */
const cipher = (root: Uint8Array, head: Uint8Array) =>
  chacha20poly1305(H("key", root), new Uint8Array(12), head);

export const committeeId = ({ chain, f, curveKeys }: Committee) =>
  H("committee", chain, uint(2, f), ...curveKeys);

/** Whether the payload begins with an envelope's tag. Later versions than a cluster's are plain. */
export function isEnvelope(payload: Uint8Array, newest = BLOCK_VERSION): boolean {
  const version = payload[TAG.length] ?? 0;
  return equal(payload.subarray(0, TAG.length), TAG) && 1 <= version && version <= newest;
}

export const signerOf = (envelope: Uint8Array) => envelope.slice(40, 72);

function rootOf(committee: Committee, seed: Uint8Array): Uint8Array {
  return committee.blockVersion === 1 ? seed : H("root", committeeId(committee), seed);
}

/** A function that gives each member's Shamir share. */
function sharing({ f }: Committee, seed: Uint8Array, root: Uint8Array) {
  const terms = Array.from({ length: f + 1 }, (_, k) =>
    int(k ? H("term", root, uint(2, k)) : seed),
  );
  return (node: number) =>
    uint(
      32,
      terms.reduceRight((sum, term) => (sum * BigInt(node + 1) + term) % PRIME, 0n),
    );
}

function exchange(secret: Uint8Array, point: Uint8Array): Uint8Array {
  try {
    return x25519.getSharedSecret(secret, point);
  } catch {
    return new Uint8Array(32); // The point has low order.
  }
}

function pad(payload: Uint8Array, version: number): Uint8Array {
  if (version === 1) return payload;
  const size = Math.max(payload.length + 1, 256);
  const exponent = 31 - Math.clz32(size);
  const step = 2 ** (exponent - (32 - Math.clz32(exponent)));
  const padded = new Uint8Array(Math.ceil(size / step) * step);
  padded.set(payload);
  padded[payload.length] = 0x80;
  return padded;
}

/** The envelope that follows from `seed`, which must never be used for another payload. */
export function sealWith(
  committee: Committee,
  seed: Uint8Array,
  payload: Uint8Array,
  label: Label,
) {
  const [id, root] = [committeeId(committee), rootOf(committee, seed)];
  const [signing, ephemeral] = [H("signer", seed), H("ephemeral", root)];
  const [signer, point] = [ed25519.getPublicKey(signing), x25519.getPublicKey(ephemeral)];
  const text = bytesOf(typeof label === "function" ? label(signer.slice()) : label, "a label");
  if (text.length > 0xffff) throw new RangeError("a label has at most 65,535 bytes");

  const shareOf = sharing(committee, seed, root);
  const slots = committee.curveKeys.map((key, node) => {
    const share = shareOf(node);
    const mask = H("pad", id, signer, point, uint(2, node), exchange(ephemeral, key));
    return join(uint(32, int(share) ^ int(mask)), H("share", uint(2, node), share));
  });
  const version = committee.blockVersion;
  const head = join(TAG, uint(1, version), id, signer, point, ...slots, uint(2, text.length), text);
  const body = cipher(root, head).encrypt(pad(payload, version));
  return join(head, body, ed25519.sign(H("envelope", head, body), signing)) as Uint8Array;
}

/** `seal`, whatever the size. */
export function sealAny(cluster: Cluster, payload: Uint8Array, options: SealOptions): Uint8Array {
  const { label = "", secret = randomBytes(32), attempt = 0 } = options;
  if (typeof secret === "string" || bytesOf(secret, "a secret").length < 16) {
    throw new TypeError("a secret must be at least 16 random bytes");
  }
  // Version 1 would share one polynomial between two committees, so its seed names the one.
  const scope = cluster.blockVersion === 1 ? committeeId(cluster) : cluster.chain;
  const seed = int(H("seed", scope, uint(4, attempt), H("payload", payload), secret)) % PRIME;
  return sealWith(cluster, uint(32, seed), payload, label);
}

/** An envelope that hides `payload` until its place is final. `Client` seals by itself. */
export function seal(cluster: Cluster, payload: Data, options: SealOptions = {}): Uint8Array {
  const envelope = sealAny(cluster, bytesOf(payload), options);
  if (envelope.length > cluster.maxPayload) throw new RefusedError("too large");
  return envelope;
}

/** The fields of an envelope for this committee, unless it is none or is cut short. */
function fieldsOf(committee: Committee, envelope: Uint8Array) {
  const isOurs = equal(envelope.subarray(8, 40), committeeId(committee));
  const [labelAt, end] = [SLOTS_AT + 64 * committee.curveKeys.length + 2, envelope.length - 64];
  if (!isOurs || !isEnvelope(envelope, committee.blockVersion) || end < labelAt) return null;
  const bodyAt = labelAt + Number(int(envelope.subarray(labelAt - 2, labelAt)));
  if (end - bodyAt < 16) return null;
  const [head, body] = [envelope.subarray(0, bodyAt), envelope.subarray(bodyAt, end)];
  return { head, body, label: head.slice(labelAt), signature: envelope.subarray(end) };
}

/** The signer and the label of an envelope for this cluster, if its signature holds. */
export function readLabel(cluster: Cluster, envelope: Uint8Array) {
  const [fields, signer] = [fieldsOf(cluster, envelope), signerOf(envelope)];
  if (!fields) return null;
  const { head, body, label, signature } = fields;
  return isSigned(signer, H("envelope", head, body), signature) ? { signer, label } : null;
}

/**
 * The contents of an envelope that is known to open, if this is its seed. A body can be made to
 * decrypt under two keys, so the seed must also give a share that the envelope commits to.
 */
export function peek(committee: Committee, envelope: Uint8Array, seed: Uint8Array) {
  const fields = fieldsOf(committee, envelope);
  if (!fields || seed.length !== 32 || int(seed) >= PRIME) return null;
  const version = envelope[TAG.length]!;
  const root = rootOf({ ...committee, blockVersion: version }, seed);
  const promised = envelope.subarray(SLOTS_AT + 32, SLOTS_AT + 64);
  if (!equal(H("share", uint(2, 0), sharing(committee, seed, root)(0)), promised)) return null;
  let padded: Uint8Array;
  try {
    padded = cipher(root, fields.head).decrypt(fields.body);
  } catch {
    return null;
  }
  const payload = version === 1 ? padded : padded.subarray(0, padded.lastIndexOf(0x80));
  return equal(pad(payload, version), padded) ? { payload, label: fields.label, version } : null;
}

/** The nodes' verdict: what the envelope holds, if sealing that with `seed` gives its very bytes. */
export function openEnvelope(cluster: Cluster, envelope: Uint8Array, seed: Uint8Array) {
  const opened = peek(cluster, envelope, seed);
  if (!opened) return null;
  const { payload, label, version } = opened;
  const again = sealWith({ ...cluster, blockVersion: version }, seed, payload, label);
  return equal(again, envelope) ? { payload, label } : null;
}
