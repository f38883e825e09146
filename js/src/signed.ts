// What members sign: headers, closing certificates and attestations.

import { bytesToNumberLE } from "@noble/curves/utils.js";
import { bytesOf, equal, hash, join, MAX_ITEMS, pack, type Reader } from "./bytes.js";
import { BLOCK_VERSION, type Cluster, decodeCluster } from "./cluster.js";
import { isSigned } from "./ed25519.js";
import type { Committee } from "./envelope.js";
import { need } from "./errors.js";

const SUCCESSOR_BYTES = 256 * 1024;
const TREE_WIDTH = 16;

export type Votes = { signer: number; signature: Uint8Array }[];
export type Header = ReturnType<typeof readHeader>;
export type Closing = ReturnType<typeof readClosing>;
export type SignedHeader = ReturnType<typeof readSignedHeader>;

export function readVotes(reader: Reader): Votes {
  const length = reader.number(2);
  need(length <= MAX_ITEMS, "it has more votes than any cluster has members");
  return Array.from({ length }, () => ({ signer: reader.number(2), signature: reader.take(64) }));
}

/** Every vote must hold, also those beyond the number that is needed. */
export function checkVotes(cluster: Cluster, message: Uint8Array, votes: Votes, needed: number) {
  need(votes.length >= needed, "too few members have signed");
  let last = -1;
  for (const { signer, signature } of votes) {
    const key = cluster.publicKeys[signer];
    need(key && signer > last, "a signer is unknown or out of order");
    need(isSigned(key, message, signature), "a signature does not hold");
    last = signer;
  }
}

export function statement(
  cluster: Cluster,
  epoch: number | bigint,
  purpose: string,
  slot: bigint[],
  digest: Uint8Array,
): Uint8Array {
  return hash(pack([bytesOf("qofab"), 1, cluster.identity, epoch, bytesOf(purpose), slot, digest]));
}

/** Reads the path of `position` in a tree of `count` hashes. Gives its leaf, and its root. */
export function readPath(reader: Reader, count: number, position: number) {
  need(position < count, "its position lies beyond its tree");
  let [leaf, root]: (Uint8Array | undefined)[] = [];
  do {
    const slot = position % TREE_WIDTH;
    const group = reader.take(32 * Math.min(TREE_WIDTH, count - (position - slot)));
    const member = group.subarray(32 * slot, 32 * (slot + 1));
    need(!root || equal(root, member), "its path is broken");
    [leaf, root] = [leaf ?? member, hash(group)];
    [position, count] = [Math.floor(position / TREE_WIDTH), Math.ceil(count / TREE_WIDTH)];
  } while (count > 1);
  return { leaf, root };
}

function readHeader(reader: Reader) {
  const [start, version] = [reader.at, reader.opening("H", BLOCK_VERSION)];
  const [epoch, height, endsEpoch] = [reader.long(), reader.long(), reader.flag()];
  const [hasTime, time, count] = [reader.flag(), reader.long(), reader.number(2)];
  const root = reader.take(96).subarray(32, 64); // Between the digest and the trail.
  const bitmap = () => {
    const bytes = reader.sized(2);
    const bits = bytesToNumberLE(bytes);
    need(bytes.at(-1) !== 0 && !(bits >> BigInt(count)), "a bitmap of its header is too long");
    return bits;
  };
  const voids = bitmap();
  const [repeats, unlabelled] = version === 1 ? [0n, 0n] : [bitmap(), bitmap()];
  need(count <= MAX_ITEMS && !(voids & repeats), "its header counts the payloads wrongly");
  need(hasTime || !time, "its header has a time and says that it has none");
  const place = { epoch, height, endsEpoch, time: hasTime ? Number(time) / 1000 : null };
  return { ...place, version, count, root, voids, repeats, unlabelled, bytes: reader.since(start) };
}

/** A closing certificate that changes the cluster. No other belongs in a proof. */
export function readClosing(reader: Reader) {
  const start = reader.at;
  reader.opening("C");
  const [header, , generation] = [readHeader(reader), reader.long(), reader.number(4)];
  need(header.endsEpoch && !header.count, "a closing certificate's header ends no epoch");
  need(generation, "it holds a closing certificate that changes nothing");
  const successor = reader.sized(4);
  need(successor.length <= SUCCESSOR_BYTES, "its successor is larger than any may be");
  const [digest, votes] = [hash(reader.since(start)), readVotes(reader)];
  return { header, generation, successor, digest, votes, bytes: reader.since(start) };
}

/** The last certificate that held for each cluster. Every proof after a change has it again. */
const verified = new WeakMap<Cluster, { bytes: Uint8Array; next: Cluster }>();

/** The cluster that follows, if a quorum of `cluster` has signed the certificate. */
export function successorOf(cluster: Cluster, closing: Closing): Cluster {
  const known = verified.get(cluster);
  if (known && equal(known.bytes, closing.bytes)) return known.next;
  const { epoch } = closing.header;
  need(epoch < 2 ** 32 - 1, "it closes an epoch that none can follow");
  const quorum = Math.floor((cluster.n + cluster.f) / 2) + 1;
  const message = statement(cluster, epoch, "closing", [], closing.digest);
  checkVotes(cluster, message, closing.votes, quorum);
  const next = decodeCluster(closing.successor);
  const isNext =
    next.generation === closing.generation && next.generation === cluster.generation + 1;
  need(isNext && equal(next.parent!, cluster.identity), "its successor follows another cluster");
  verified.set(cluster, { bytes: closing.bytes, next });
  return next;
}

/** The newest cluster that the certificates lead to. Those up to `cluster` are passed over. */
export function walk(cluster: Cluster, closings: Closing[]): Cluster {
  for (const closing of closings) {
    if (closing.generation > cluster.generation) cluster = successorOf(cluster, closing);
  }
  return cluster;
}

function readCommittee(reader: Reader): Omit<Committee, "blockVersion"> {
  reader.opening("K");
  const [chain, f, length] = [reader.take(32), reader.number(2), reader.number(2)];
  need(3 * f < length && length <= MAX_ITEMS, "its committee is one that no cluster has");
  return { chain, f, curveKeys: Array.from({ length }, () => reader.take(32)) };
}

function readOutcome(reader: Reader) {
  reader.opening("O");
  return { root: reader.take(32), stateHash: reader.sized(1) };
}

export function readSignedHeader(reader: Reader) {
  const [header, votes] = [readHeader(reader), readVotes(reader)];
  const changes: Closing[] = [];
  let left = reader.number(2);
  for (; left && reader.isAt("C"); left--) changes.push(readClosing(reader));
  const start = reader.at;
  const sealedTo = left && reader.isAt("K") ? readCommittee(reader) : null;
  if (sealedTo) left--;
  if (left && reader.isAt("M")) {
    reader.opening("M");
    reader.take(32); // The identity of the block's cluster.
    left--;
  }
  need(left <= 1, "it has annexes that no header has");
  const outcome = left ? readOutcome(reader) : null;
  const digest = hash(header.bytes, reader.since(start));
  return { header, votes, changes, sealedTo, outcome, digest };
}

/** Checks that f + 1 members have signed it. Returns the committee of the block's envelopes. */
export function checkSignedHeader(cluster: Cluster, signed: SignedHeader): Committee {
  const { header, changes } = signed;
  const signers = walk(cluster, changes);
  // Unless its epochs end by themselves, a cluster has one, and signs for no later one.
  if (signers.epochHeights === null && (changes.length || !signers.generation)) {
    const epoch = (changes.at(-1)?.header.epoch ?? -1n) + 1n;
    need(header.epoch <= epoch, "its block is later than its signers' epoch");
  }
  const [purpose, slot] = signed.outcome ? ["outcome", []] : ["header", [header.height]];
  const message = statement(signers, signers.generation, purpose, slot, signed.digest);
  checkVotes(signers, message, signed.votes, signers.f + 1);
  return { ...(signed.sealedTo ?? signers), blockVersion: header.version };
}

export function readAttestation(reader: Reader) {
  reader.opening("A");
  const [generation, root] = [reader.number(4), reader.take(32)];
  const path = readPath(reader, reader.number(2), reader.number(2));
  need(equal(path.root, root), "its path misses its root");
  return { generation, root, challenge: path.leaf, votes: readVotes(reader) };
}

/** The members who have signed that `cluster` was in force when they saw `challenge`. */
export function attesters(
  cluster: Cluster,
  challenge: Uint8Array,
  attestation: ReturnType<typeof readAttestation>,
): number[] {
  need(attestation.generation === cluster.generation, "it attests another generation");
  need(equal(attestation.challenge, challenge), "it attests another challenge");
  const message = join(bytesOf("qofab attestation\x01"), cluster.identity, attestation.root);
  checkVotes(cluster, message, attestation.votes, 0);
  return attestation.votes.map((vote) => vote.signer);
}
