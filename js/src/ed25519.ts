// Ed25519 with libsodium's verdicts, which are the nodes'. RFC 8032 leaves the edge cases open, and
// both modes of @noble/curves, like WebCrypto, accept signatures that libsodium refuses.

import { ed25519 } from "@noble/curves/ed25519.js";
import { bytesToNumberLE } from "@noble/curves/utils.js";
import { sha512 } from "@noble/hashes/sha2.js";
import { equal, join } from "./bytes.js";

const { Point } = ed25519;
const ORDER = Point.Fn.ORDER;

/** The point, if this is its one encoding and its order is not small. */
function decode(bytes: Uint8Array) {
  try {
    const point = Point.fromBytes(bytes, false);
    return point.isSmallOrder() ? null : point;
  } catch {
    return null;
  }
}

/** Whether this may be a member's key: a point of the prime-order group, and not the neutral one. */
export function isMemberKey(key: Uint8Array): boolean {
  return decode(key)?.isTorsionFree() ?? false;
}

export function isSigned(key: Uint8Array, message: Uint8Array, signature: Uint8Array): boolean {
  const [r, s] = [signature.subarray(0, 32), bytesToNumberLE(signature.subarray(32))];
  const point = decode(key);
  if (!point || s >= ORDER) return false;
  const k = bytesToNumberLE(sha512(join(r, key, message))) % ORDER;
  // The equation must hold as it stands, and not only when multiplied by the cofactor.
  const expected = Point.BASE.multiplyUnsafe(s).subtract(point.multiplyUnsafe(k));
  return !expected.isSmallOrder() && equal(expected.toBytes(), r);
}
