// What an application has made of a payload, and what it answers to a query.

import { bytesOf, type Data, equal, hash, parse, type Reader } from "./bytes.js";
import type { Cluster } from "./cluster.js";
import { need } from "./errors.js";
import { checkClaim, placeOf, readReceipt, type Receipt } from "./receipt.js";
import { checkVotes, readPath, statement } from "./signed.js";

/** A payload's proven outcome. */
export interface Result {
  readonly data: Uint8Array;
  readonly receipt: Receipt;
  /** The application's, after the whole block. */
  readonly stateHash: Uint8Array;
  /** The proof, as `verifyResult` takes it. */
  readonly bytes: Uint8Array;
}

export function readResult(reader: Reader) {
  reader.opening("E");
  const claim = readReceipt(reader);
  const { outcome, header } = claim.signed;
  need(outcome, "its header has no outcome");
  const [path, data] = [readPath(reader, header.count, claim.position), reader.sized(4)];
  need(equal(path.root, outcome.root) && equal(path.leaf, hash(data)), "its data is not proven");
  return { claim, data, stateHash: outcome.stateHash };
}

/** What `result` proves the application to have made of `payload`. It is like `verifyReceipt`. */
export function verifyResult(cluster: Cluster, payload: Data, result: Uint8Array): Result {
  const { claim, data, stateHash } = parse(result, readResult);
  checkClaim(cluster, bytesOf(payload), claim);
  const [receipt, bytes] = [placeOf(claim), bytesOf(result)];
  return { data: data.slice(), receipt, stateHash: stateHash.slice(), bytes };
}

export type SignedAnswer = ReturnType<typeof readAnswer>;

/** One member's answer to a query, from its state after the block at `height`. */
export function readAnswer(reader: Reader) {
  reader.opening("Q");
  const [generation, height] = [reader.number(4), Number(reader.long())];
  const [challenge, requestHash] = [reader.take(32), reader.take(32)];
  const [failed, data, digest] = [reader.flag(), reader.sized(4), hash(reader.since(0))];
  const vote = { signer: reader.number(2), signature: reader.take(64) };
  return { generation, height, challenge, requestHash, failed, data, digest, vote };
}

export function checkAnswer(
  cluster: Cluster,
  challenge: Uint8Array,
  request: Uint8Array,
  answer: SignedAnswer,
): void {
  need(answer.generation === cluster.generation, "it answers for another generation");
  need(equal(answer.challenge, challenge), "it answers another challenge");
  need(equal(answer.requestHash, hash(request)), "it answers another request");
  const message = statement(cluster, cluster.generation, "answer", [], answer.digest);
  checkVotes(cluster, message, [answer.vote], 1);
}
