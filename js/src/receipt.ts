// Receipts: proof of a payload's place, for anyone who holds the cluster file.

import { bytesOf, type Data, equal, hash, parse, type Reader } from "./bytes.js";
import type { Cluster } from "./cluster.js";
import { type Committee, isEnvelope, peek, sealWith } from "./envelope.js";
import { need } from "./errors.js";
import { checkSignedHeader, readPath, readSignedHeader } from "./signed.js";

/** A payload's proven place in the order. */
export interface Receipt {
  readonly height: number;
  /** The place among the block's payloads, which leave void envelopes and repeats out. */
  readonly index: number;
  readonly epoch: number;
  /** The block's time in Unix seconds, if the cluster has timestamps. */
  readonly time: number | null;
  /** The SHA-256 of what was delivered: the payload, or its envelope. */
  readonly id: Uint8Array;
  /** The proof, as `verifyReceipt` and `qofab verify` take it. */
  readonly bytes: Uint8Array;
}

/** A receipt that has been read, and says nothing until it is checked. */
export type Claim = ReturnType<typeof readReceipt>;

export function readReceipt(reader: Reader) {
  const start = reader.at;
  reader.opening("R");
  const [signed, position] = [readSignedHeader(reader), reader.number(2)];
  const { header } = signed;
  const path = readPath(reader, header.count, position);
  need(equal(path.root, header.root), "its path misses its root");
  let seal = null;
  if (reader.flag()) {
    const version = header.version > 1 ? reader.number(1) : 1;
    need(1 <= version && version <= header.version, "its block cannot hold its seal's version");
    seal = { version, seed: reader.take(32), label: reader.sized(2) };
  }
  const has = (bitmap: bigint) => Boolean((bitmap >> BigInt(position)) & 1n);
  const outcome = has(header.voids) ? "void" : has(header.repeats) ? "repeat" : "placed";
  const [id, isUnlabelled, bytes] = [path.leaf, has(header.unlabelled), reader.since(start)];
  return { signed, position, id, seal, outcome, isUnlabelled, bytes } as const;
}

/** Checks that the claim is true, and is about this payload or envelope, whatever its outcome. */
export function checkClaim(cluster: Cluster, payload: Uint8Array, claim: Claim): Committee {
  const committee = checkSignedHeader(cluster, claim.signed);
  need(isOf(committee, payload, claim), "it is not the receipt of this payload");
  return committee;
}

function isOf(committee: Committee, payload: Uint8Array, claim: Claim): boolean {
  const { id, seal } = claim;
  const isDelivered = equal(hash(payload), id);
  if (!seal) return isDelivered;
  if (claim.outcome === "void" || claim.isUnlabelled) return false; // Neither is said to open.
  if (isEnvelope(payload, committee.blockVersion)) {
    // It must be the one that was delivered: sealed again by a stranger, it is never opened.
    const opened = isDelivered ? peek(committee, payload, seal.seed) : null;
    return opened?.version === seal.version && equal(opened.label, seal.label);
  }
  // The header says that this id opens, and no other payload seals to the same bytes.
  const sealedTo = { ...committee, blockVersion: seal.version };
  return equal(hash(sealWith(sealedTo, seal.seed, payload, seal.label)), id);
}

/** What a checked claim proves, if it proves a place. */
export function placeOf({ signed: { header }, position, id, outcome, bytes }: Claim): Receipt {
  need(outcome === "placed", `it proves that the payload was left out: ${outcome}`);
  const leftOut = (header.voids | header.repeats) & ((1n << BigInt(position)) - 1n);
  const index = position - leftOut.toString(2).replaceAll("0", "").length;
  const [height, epoch] = [Number(header.height), Number(header.epoch)];
  return { height, index, epoch, time: header.time, id: id.slice(), bytes: bytes.slice() };
}

/**
 * The place that `receipt` proves for `payload`, or for its envelope. Throws `ProofError` if it
 * proves none. `cluster` is the one that signed the receipt, or an earlier one.
 */
export function verifyReceipt(cluster: Cluster, payload: Data, receipt: Uint8Array): Receipt {
  const claim = parse(receipt, readReceipt);
  checkClaim(cluster, bytesOf(payload), claim);
  return placeOf(claim);
}
