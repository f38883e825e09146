// A wallet for Node.js 18 or later, with no dependencies. It seals a payload, submits it to all
// gateways, and prints the first receipt that the cluster file proves, as `qofab verify` reads it.
// The file may be an old one: the wallet verifies the changes since, and seals for the newest.
//
//     node wallet.mjs cluster.toml "alice buys 10, nonce 1" 127.0.0.1:840{0..3}
//
// It follows the duties and calls in docs/clients.md, and the bytes in docs/formats.md.

import * as crypto from "node:crypto";
import { readFileSync, realpathSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

const TIMEOUT_MS = 60_000;
const PAUSE_MS = 500;
const CHANGES_MS = 2_000;
const LONGEST_ANSWER = 1 << 20;

// Bytes

const hex = (digits) => Buffer.from(digits, "hex");
const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const sha256 = (...parts) => crypto.createHash("sha256").update(join(...parts)).digest();
const uint = (size, number) => hex(number.toString(16).padStart(2 * size, "0"));
const int = (bytes) => BigInt(`0x${bytes.toString("hex")}`);

function check(holds, otherwise) {
  if (!holds) throw new Error(otherwise);
}

/** The shortest msgpack of true, a number, a short text, a Buffer or an array of these. */
function pack(value) {
  const sized = (firstTag, sizes, number) => {
    const form = sizes.findIndex((size) => number < 256 ** size);
    return join([firstTag + form], uint(sizes[form], number));
  };
  if (value === true) return join([0xc3]);
  if (typeof value === "number" && value < 128) return join([value]);
  if (typeof value === "number") return sized(0xcc, [1, 2, 4, 8], value);
  if (typeof value === "string") return join([0xa0 + value.length], value);
  if (Buffer.isBuffer(value)) return join(sized(0xc4, [1, 2, 4], value.length), value);
  const start = value.length < 16 ? [0x90 + value.length] : sized(0xdc, [2, 4], value.length);
  return join(start, ...value.map(pack));
}

class Reader {
  at = 0;

  constructor(data) {
    this.data = data;
  }

  bytes(size) {
    check(this.at + size <= this.data.length, "the proof is cut short");
    return this.data.subarray(this.at, (this.at += size));
  }

  number(size) {
    return Number(int(this.bytes(size)));
  }

  expect(bytes, otherwise) {
    check(this.bytes(bytes.length).equals(bytes), otherwise);
  }
}

/** The reverse of `pack`, which also reads nil and longer texts. */
function unpack(reader) {
  const tag = reader.number(1);
  const array = (length) => Array.from({ length }, () => unpack(reader));
  if (tag < 0x80) return tag;
  if (tag >> 4 === 0x9) return array(tag & 15);
  if (tag >> 5 === 0x5) return reader.bytes(tag & 31).toString();
  if (tag === 0xc0 || tag === 0xc3) return tag === 0xc3 || null;
  if (tag >= 0xc4 && tag <= 0xc6) return reader.bytes(reader.number(2 ** (tag - 0xc4)));
  if (tag >= 0xcc && tag <= 0xcf) return reader.number(2 ** (tag - 0xcc));
  if (tag >= 0xd9 && tag <= 0xdb) return reader.bytes(reader.number(2 ** (tag - 0xd9))).toString();
  check(tag === 0xdc, "a cluster holds an unknown kind of value");
  return array(reader.number(2));
}

// Node.js takes keys in DER, which for these curves is a fixed prefix and then the 32 bytes.

const X25519 = "6e";
const ED25519 = "70";

function secretKey(curve, bytes) {
  const key = join(hex(`302e020100300506032b65${curve}04220420`), bytes);
  return crypto.createPrivateKey({ key, format: "der", type: "pkcs8" });
}

function publicKey(curve, bytes) {
  const key = join(hex(`302a300506032b65${curve}032100`), bytes);
  return crypto.createPublicKey({ key, format: "der", type: "spki" });
}

function publicBytes(secret) {
  return crypto.createPublicKey(secret).export({ format: "der", type: "spki" }).subarray(-32);
}

// Clusters

/** The arguments are the items of a cluster's bytes. A member's address plays no part. */
function makeCluster(members, f, kappa, rule, consensus, limits, coinKeys, options) {
  const keys = members.map((member) => member.slice(0, 3));
  const facts = [keys, f, kappa, rule, consensus, limits, coinKeys];
  if (options.length > 0) facts.push(options);
  const identity = sha256(pack(["qofab cluster", 1, ...facts]));
  const { generation = 0, origin: chain = identity, block_version: version = 1 } = Object.fromEntries(options);
  const [publicKeys, curveKeys] = [0, 2].map((at) => keys.map((each) => each[at]));
  return { n: members.length, f, identity, chain, generation, version, publicKeys, curveKeys };
}

/** Reads a cluster file as qofab writes it, with one `name = value` on a line. */
export function readCluster(text) {
  const file = {};
  const members = [];
  for (const line of text.split("\n").map((each) => each.trim())) {
    if (line.startsWith("[[member]]")) members.push({});
    const [, name, value] = line.match(/^(\w+)\s*=\s*("[^"]*"|\d+|true|false)\s*(#|$)/) ?? [];
    if (name) (members.at(-1) ?? file)[name] = JSON.parse(value);
  }
  check(file.format === "qofab cluster", "that is not a cluster file");
  check([1, 2].includes(file.version), `the cluster file has the unknown version ${file.version}`);
  check(file.n === members.length, "the cluster file does not have n members");

  const { format, version, n, f, kappa, rule, consensus, ...others } = file;
  const { max_payload, pending_payloads, pending_bytes, ...options } = others;
  return makeCluster(
    members.map((member) => [member.public_key, member.certificate, member.curve_key].map(hex)),
    ...[f, kappa, rule, consensus, [max_payload, pending_payloads, pending_bytes]],
    consensus === "async" ? members.map((member) => hex(member.coin_key)) : [],
    Object.keys(options)
      .filter((name) => options[name] !== false)
      .sort()
      .map((name) => [name, /^(origin|parent)$/.test(name) ? hex(options[name]) : options[name]]),
  );
}

// Sealing

const P = 2n ** 255n - 19n;
const TAG = hex("00716f66616200");
const H = (name, ...parts) => sha256(`qofab seal ${name}\0`, ...parts);
const committeeOf = ({ chain, f, curveKeys }) => H("committee", chain, uint(2, f), ...curveKeys);

function newSeed() {
  const seed = crypto.randomBytes(32);
  return int(seed) < P ? seed : newSeed();
}

function x25519(privateKey, point) {
  try {
    return crypto.diffieHellman({ privateKey, publicKey: publicKey(X25519, point) });
  } catch {
    return Buffer.alloc(32); // The point has low order.
  }
}

function padded(payload) {
  const size = Math.max(payload.length + 1, 256);
  const exponent = 31 - Math.clz32(size);
  const step = 2 ** (exponent - (32 - Math.clz32(exponent)));
  return join(payload, [0x80], Buffer.alloc(Math.ceil(size / step) * step - payload.length - 1));
}

/** Keep the result until you have its receipt: to try again, submit the same envelope. */
export function seal(cluster, payload, label = Buffer.alloc(0), seed = newSeed()) {
  check(label.length < 65536, "a label has at most 65,535 bytes");
  const [{ f, curveKeys, version = 1 }, committee] = [cluster, committeeOf(cluster)];
  const root = version === 1 ? seed : H("root", committee, seed);
  const ephemeral = secretKey(X25519, H("ephemeral", root));
  const signing = secretKey(ED25519, H("signer", seed));
  const [point, signer] = [publicBytes(ephemeral), publicBytes(signing)];

  const terms = [int(seed)];
  for (let k = 1; k <= f; k++) terms.push(int(H("term", root, uint(2, k))) % P);
  const slots = curveKeys.map((curveKey, i) => {
    const share = terms.reduceRight((sum, term) => (sum * BigInt(i + 1) + term) % P);
    const pad = H("pad", committee, signer, point, uint(2, i), x25519(ephemeral, curveKey));
    return join(uint(32, share ^ int(pad)), H("share", uint(2, i), uint(32, share)));
  });
  const head = join(TAG, [version], committee, signer, point, ...slots, uint(2, label.length), label);

  const [key, nonce] = [H("key", root), Buffer.alloc(12)];
  const cipher = crypto.createCipheriv("chacha20-poly1305", key, nonce, { authTagLength: 16 });
  cipher.setAAD(head);
  const body = join(cipher.update(version === 1 ? payload : padded(payload)), cipher.final(), cipher.getAuthTag());
  const signature = crypto.sign(null, H("envelope", head, body), signing);
  return { envelope: join(head, body, signature), seed, label };
}

// Receipts

function readHeader(reader) {
  const start = reader.at;
  reader.expect(join("H"), "that is no header");
  const version = reader.number(1);
  check([1, 2].includes(version), "the header has an unknown version");
  const [epoch, height, , hasTime, time, count] = [8, 8, 1, 1, 8, 2].map((n) => reader.number(n));
  const [, root] = [32, 32, 32].map((size) => reader.bytes(size));
  const bitmap = () => reader.bytes(reader.number(2));
  const [voids, repeats = []] = Array.from({ length: version === 1 ? 1 : 3 }, bitmap);
  const bytes = reader.data.subarray(start, reader.at);
  const fields = { version, epoch, height, count, root, voids, repeats, bytes };
  return { ...fields, time: hasTime ? time / 1000 : null };
}

function readVotes(reader) {
  return Array.from({ length: reader.number(2) }, () => [reader.number(2), reader.bytes(64)]);
}

function checkVotes(cluster, votes, needed, [epoch, purpose, slot, digest]) {
  const statement = [join("qofab"), 1, cluster.identity, epoch, join(purpose), slot, digest];
  const signed = sha256(pack(statement));
  let last = -1;
  for (const [signer, signature] of votes) {
    check(last < signer && signer < cluster.n, "a signer is repeated or unknown");
    const key = publicKey(ED25519, cluster.publicKeys[signer]);
    check(crypto.verify(null, signed, key, signature), "a signature does not hold");
    last = signer;
  }
  check(votes.length >= needed, "too few members have signed");
}

/** The cluster that a quorum of `cluster` named as the next. Earlier changes are passed over. */
function readChange(cluster, reader) {
  const start = reader.at;
  reader.expect(join("C", [1]), "the closing certificate has an unknown version");
  const { epoch } = readHeader(reader);
  reader.bytes(8); // The last round.
  const generation = reader.number(4);
  check(generation > 0, "the closing certificate changes nothing");
  const next = reader.bytes(reader.number(4));
  const digest = sha256(reader.data.subarray(start, reader.at));
  const votes = readVotes(reader);
  if (generation <= cluster.generation) return cluster;
  const quorum = Math.floor((cluster.n + cluster.f) / 2) + 1;
  checkVotes(cluster, votes, quorum, [epoch, "closing", [], digest]);
  const [version, ...facts] = unpack(new Reader(next)); // Only now that a quorum has signed it.
  check(version === 1, "the next cluster has an unknown version");
  return makeCluster(...facts);
}

function readCommittee(reader) {
  const start = reader.at;
  reader.expect(join("K", [1]), "the committee has an unknown version");
  reader.bytes(32 + 2); // The chain and f.
  reader.bytes(32 * reader.number(2));
  return reader.data.subarray(start, reader.at);
}

/** A header that f + 1 members have signed. One of them is correct, so its fields are true. */
function readSignedHeader(cluster, reader) {
  const [header, votes] = [readHeader(reader), readVotes(reader)];
  const signed = [header.bytes];
  for (let left = reader.number(2); left > 0; left--) {
    const letter = String.fromCharCode(reader.data[reader.at]);
    if (letter === "K" && left <= 2) signed.push(readCommittee(reader));
    else if (letter === "M" && left === 1) signed.push(reader.bytes(2 + 32));
    else cluster = readChange(cluster, reader);
  }
  const [slot, digest] = [[header.height], sha256(...signed)];
  checkVotes(cluster, votes, cluster.f + 1, [cluster.generation, "header", slot, digest]);
  return header;
}

/** The root that the path leads to from the hash at `place`, in a level of `width` hashes. */
function climb(reader, hash, place, width) {
  const [group, slot] = [Math.floor(place / 16), place % 16];
  const hashes = reader.bytes(32 * Math.min(16, width - 16 * group));
  check(hashes.subarray(32 * slot, 32 * (slot + 1)).equals(hash), "it is another payload's path");
  return width > 16 ? climb(reader, sha256(hashes), group, Math.ceil(width / 16)) : sha256(hashes);
}

/** What the receipt proves of the result of `seal`. It throws if the receipt does not hold. */
export function verifyReceipt(cluster, { envelope, seed, label }, receipt) {
  const reader = new Reader(receipt);
  reader.expect(join("R", [1]), "that is not a receipt of version 1");
  const { version, height, time, count, root, voids, repeats } = readSignedHeader(cluster, reader);
  const position = reader.number(2);
  check(position < count, "the position is outside the block");
  check(climb(reader, sha256(envelope), position, count).equals(root), "the path misses the root");

  // No signature covers the seed and the label, and others need them to verify.
  const isVoid = (at) => ((voids[at >> 3] >> (at & 7)) & 1) === 1;
  const isRepeat = (at) => ((repeats[at >> 3] >> (at & 7)) & 1) === 1;
  if (isRepeat(position)) return { height, index: null, time, void: false, repeat: true };
  const start = version === 1 ? [1] : [1, envelope[7]];
  const opening = isVoid(position) ? join([0]) : join(start, seed, uint(2, label.length), label);
  check(receipt.subarray(reader.at).equals(opening), "the seed or the label is wrong");

  let index = 0;
  for (let at = 0; at < position; at++) if (!isVoid(at) && !isRepeat(at)) index++;
  return { height, index: isVoid(position) ? null : index, time, void: isVoid(position) };
}

// Gateways

/** A gateway's JSON. Any gateway may lie, so the answer's size is limited. */
async function call(url, options) {
  const response = await fetch(url, { redirect: "error", ...options });
  let body = Buffer.alloc(0);
  for await (const chunk of response.body) {
    body = join(body, chunk);
    check(body.length <= LONGEST_ANSWER, "the answer is too long");
  }
  const answer = JSON.parse(body);
  check(response.ok || response.status === 422, `${response.status} ${answer.error}`);
  return answer;
}

const urlOf = (gateway) => (gateway.includes("://") ? gateway : `http://${gateway}`);
const apiOf = (url) => `${url.replace(/\/$/, "")}/v1`;

/** How many gateways may be faulty. They may be those of a cluster that has outgrown this one. */
const faultyOf = ({ f }, gateways) => Math.max(f, Math.floor((gateways - 1) / 3));

/** The cluster to seal for. A gateway can hide a change but not invent one, so all are asked. */
export async function newestCluster(cluster, gateways) {
  const signal = AbortSignal.timeout(CHANGES_MS);
  const answers = await Promise.allSettled(
    [...new Set(gateways.map(urlOf))].map(async (url) => {
      const path = `/changes?generation=${cluster.generation}`;
      const { changes } = await call(apiOf(url) + path, { signal });
      const readers = changes.map((each) => new Reader(Buffer.from(String(each), "base64")));
      return readers.reduce(readChange, cluster);
    }),
  );
  const told = answers.flatMap((answer) => answer.value ?? []);
  const newest = told.reduce((a, b) => (b.generation > a.generation ? b : a), cluster);
  const needed = Math.max(Math.min(answers.length, newest.n) - newest.f, 1);
  const silent = answers.filter((answer) => answer.reason?.name === "TimeoutError");
  const why = answers.find((answer) => answer.reason)?.reason.message;
  const enough = told.length >= needed && silent.length <= faultyOf(newest, answers.length);
  check(enough, `too few gateways say whether the cluster has changed: ${why}`);
  return newest;
}

/** Sends the envelope to all gateways at once, and returns the first receipt that verifies. */
export async function submit(cluster, gateways, sealed, timeout = TIMEOUT_MS, newest = cluster) {
  try {
    return await submitTo(newest, cluster, gateways, sealed, timeout);
  } catch (error) {
    // Nodes that lag or lie may refuse what a newer cluster has taken.
    const later = error instanceof Refusal ? await newestCluster(newest, gateways) : newest;
    if (later === newest) throw error;
    return submit(cluster, gateways, sealed, timeout, later);
  }
}

class Refusal extends Error {}

async function submitTo({ n, f, generation }, cluster, gateways, sealed, timeout) {
  const id = sha256(sealed.envelope).toString("hex");
  const body = JSON.stringify({ payloads: [sealed.envelope.toString("base64")] });
  const urls = new Set(gateways.map(urlOf));
  const problems = new Map([...urls].map((url) => [url, "no answer"]));
  const refusals = [];
  const stop = new AbortController();
  const { signal } = stop;

  function noteRefusal(reason) {
    refusals.push(reason);
    const enough = reason === "not admitted" ? n - f : f + 1;
    if (refusals.filter((each) => each === reason).length >= enough) {
      stop.abort(new Refusal(`the cluster refuses the envelope: ${reason}`));
    }
  }

  async function ask(url) {
    const api = apiOf(url);
    for (let answered = false, refused = false; ; await sleep(PAUSE_MS)) {
      signal.throwIfAborted();
      try {
        if (!answered) {
          const options = { method: "POST", body, signal };
          const answer = await call(`${api}/submit?generation=${generation}`, options);
          [answered, refused] = [true, answer.refused.length > 0];
          if (refused) noteRefusal(answer.refused[0].reason);
        }
        const answer = await call(`${api}/receipts/${id}`, { signal });
        const receipt = Buffer.from(String(answer.receipt), "base64");
        const proven = verifyReceipt(cluster, sealed, receipt);
        return { id, ...proven, receipt: receipt.toString("base64") };
      } catch (error) {
        if (!signal.aborted) problems.set(url, error.cause?.message ?? error.message);
        if (error.message === "410 dropped" && !refused) answered = false;
      }
    }
  }

  const timer = setTimeout(() => {
    const lines = [...problems].map(([url, problem]) => `\n  ${url}: ${problem}`);
    stop.abort(new Error(`no receipt yet; the payload may still be delivered${lines.join("")}`));
  }, timeout);
  try {
    return await Promise.race([...urls].map(ask));
  } finally {
    clearTimeout(timer);
    stop.abort();
  }
}

async function main([clusterFile, text, ...gateways]) {
  check(gateways.length > 0, "usage: node wallet.mjs CLUSTER_FILE PAYLOAD GATEWAY...");
  const cluster = readCluster(readFileSync(clusterFile, "utf8"));
  const payload = Buffer.from(text);
  const newest = await newestCluster(cluster, gateways);
  const result = await submit(cluster, gateways, seal(newest, payload), TIMEOUT_MS, newest);
  console.log(JSON.stringify({ ...result, payload: payload.toString("base64") }));
  check(!result.void, "the envelope was ordered, and did not open");
}

if (process.argv[1] && realpathSync(process.argv[1]) === fileURLToPath(import.meta.url)) {
  await main(process.argv.slice(2)).catch((error) => {
    console.error(`wallet: ${error.message}`);
    process.exitCode = 1;
  });
}
