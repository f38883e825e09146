// Checks a receipt by the bytes in docs/formats.md, for a cluster that has never changed.

const { createHash, createPublicKey, verify } = require("node:crypto");

const hex = (text) => Buffer.from(text, "hex");
const sha256 = (...parts) => createHash("sha256").update(Buffer.concat(parts)).digest();
const need = (holds) => { if (!holds) throw new Error("the receipt does not hold"); };

function packNumber(number) {
  if (number < 128) return Buffer.from([number]);
  const size = [1, 2, 4, 8].findIndex((bytes) => number < 256 ** bytes);
  return hex((0xcc + size).toString(16) + number.toString(16).padStart(2 << size, "0"));
}

// cluster is { identity, f, publicKeys }, with Buffers for the identity and the keys.
function checkReceipt(cluster, delivered, receipt) {
  let at = 0;
  const take = (size) => (need(at + size <= receipt.length), receipt.subarray(at, (at += size)));
  const number = (size) => take(size).reduce((sum, byte) => sum * 256 + byte, 0);

  need(take(3).equals(hex("520148")));
  const version = number(1);
  need((version === 1 || version === 2) && number(8) === 0);
  const height = number(8), endsEpoch = number(1), hasTime = number(1), time = number(8);
  const count = number(2), digest = take(32), root = take(32), trail = take(32);
  const [voids, repeats = []] = Array.from({ length: version === 1 ? 1 : 3 }, () => take(number(2)));
  const signed = sha256(
    hex("97c405"), Buffer.from("qofab"), hex("01c420"), cluster.identity,
    hex("00c406"), Buffer.from("header"), hex("91"), packNumber(height),
    hex("c420"), sha256(receipt.subarray(2, at)),
  );

  const votes = number(2);
  need(votes > cluster.f);
  for (let vote = 0, last = -1; vote < votes; vote++) {
    const signer = number(2);
    need(last < signer && signer < cluster.publicKeys.length);
    const der = Buffer.concat([hex("302a300506032b6570032100"), cluster.publicKeys[signer]]);
    need(verify(null, signed, createPublicKey({ key: der, format: "der", type: "spki" }), take(64)));
    last = signer;
  }
  need(number(2) === 0);

  const position = number(2);
  need(position < count);
  let hash = sha256(delivered), place = position, width = count;
  do {
    const slot = place % 16, group = take(32 * Math.min(16, width - (place - slot)));
    need(group.subarray(32 * slot, 32 * slot + 32).equals(hash));
    [hash, place, width] = [sha256(group), place >> 4, Math.ceil(width / 16)];
  } while (width > 1);
  need(hash.equals(root));

  const sealed = number(1);
  if (sealed) take(version === 1 ? 32 : 33), take(number(2));
  need(sealed <= 1 && at === receipt.length);

  const has = (bitmap, p) => Boolean((bitmap[p >> 3] >> (p & 7)) & 1);
  need(!has(repeats, position));
  const index = [...Array(position).keys()].filter((p) => !has(voids, p) && !has(repeats, p)).length;
  return { height, index, time: hasTime ? time / 1000 : null, void: has(voids, position) };
}
