// The JavaScript half of the vectors that tests/support/wallet_vectors.py writes.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import * as qofab from "qofab";
import { hash, hex, parse } from "../dist/bytes.js";
import { isSigned } from "../dist/ed25519.js";
import { checkClaim, readReceipt } from "../dist/receipt.js";
import { checkAnswer, readAnswer } from "../dist/result.js";
import { attesters, readAttestation, readClosing, successorOf } from "../dist/signed.js";

const { clusters, cases } = JSON.parse(readFileSync(new URL("vectors.json", import.meta.url)));
const BYTES = [
  "proof",
  "payload",
  "label",
  "seed",
  "secret",
  "challenge",
  "request",
  "key",
  "message",
];

const JUDGES = {
  signature: ({ key, message, proof }) => isSigned(key, message, proof) || null,
  file: ({ text }) => qofab.readCluster(text).fingerprint,
  seal: ({ cluster, payload, ...options }) => hash(qofab.seal(cluster, payload, options)),
  envelope({ cluster, proof, seed }) {
    const opened = qofab.openEnvelope(cluster, proof, seed);
    return opened && [opened.payload, opened.label];
  },
  label({ cluster, proof }) {
    const read = qofab.readLabel(cluster, proof);
    return read && [read.signer, read.label];
  },
  receipt({ cluster, payload, proof }) {
    const claim = parse(proof, readReceipt);
    if (claim.outcome !== "placed") {
      assert.throws(() => qofab.verifyReceipt(cluster, payload, proof), qofab.ProofError);
      return checkClaim(cluster, payload, claim) && claim.outcome;
    }
    const { height, index, epoch, time, id } = qofab.verifyReceipt(cluster, payload, proof);
    return [height, index, epoch, time, id];
  },
  result({ cluster, payload, proof }) {
    const { receipt, data, stateHash } = qofab.verifyResult(cluster, payload, proof);
    return [receipt.height, data, stateHash];
  },
  answer({ cluster, challenge, request, proof }) {
    const answer = parse(proof, readAnswer);
    checkAnswer(cluster, challenge, request, answer);
    return [answer.vote.signer, answer.height, answer.failed, answer.data];
  },
  attestation: ({ cluster, challenge, proof }) =>
    attesters(cluster, challenge, parse(proof, readAttestation)),
  closing: ({ cluster, proof }) => successorOf(cluster, parse(proof, readClosing)).fingerprint,
};

/** Any other error than the package's own is a failure. */
function judge(kind, inputs) {
  const plain = (value) =>
    value instanceof Uint8Array ? hex(value) : (value?.map?.(plain) ?? value);
  try {
    return plain(JUDGES[kind](inputs));
  } catch (error) {
    if (error instanceof qofab.QofabError) return null;
    throw error;
  }
}

function* mutations(proof) {
  for (const [at, byte] of proof.entries()) yield proof.with(at, byte ^ (1 << (at % 8)));
  for (const size of proof.keys()) yield proof.slice(0, size);
  yield Uint8Array.of(...proof, 0);
}

const read = new Map(
  Object.entries(clusters).map(([name, text]) => [name, qofab.readCluster(text)]),
);

for (const { kind, name, finds, mutate, ...inputs } of cases) {
  for (const field of BYTES.filter((each) => each in inputs)) {
    inputs[field] = new Uint8Array(Buffer.from(inputs[field], "hex"));
  }
  inputs.cluster = read.get(inputs.cluster);
  test(`${kind}: ${name}`, () => assert.deepEqual(judge(kind, inputs), finds));
  if (!mutate) continue;
  test(`${kind}: ${name}, with any byte changed, cut or added`, () => {
    for (const proof of mutations(inputs.proof)) {
      assert.equal(judge(kind, { ...inputs, proof }), null, hex(proof));
    }
  });
}
