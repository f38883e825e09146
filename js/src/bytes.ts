// The fields that all formats are made of. A value has exactly one encoding.

import { encode } from "@msgpack/msgpack";
import { bytesToNumberBE, concatBytes, isBytes, numberToBytesBE } from "@noble/curves/utils.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { need } from "./errors.js";

export { bytesToNumberBE as int, concatBytes as join };
export { bytesToHex as hex, equalBytes as equal } from "@noble/curves/utils.js";

/** Bytes, or a text that stands for its UTF-8. */
export type Data = Uint8Array | string;

/** The most payloads in a block, and members in a cluster. */
export const MAX_ITEMS = 4096;

/** Always a copy, so that the caller may reuse its buffer while a call waits. */
export function bytesOf(data: Data, what = "a payload"): Uint8Array {
  if (typeof data === "string") return new TextEncoder().encode(data);
  if (!isBytes(data)) throw new TypeError(`${what} must be a Uint8Array or a string`);
  return new Uint8Array(data);
}

export const hash = (...parts: Uint8Array[]): Uint8Array => sha256(concatBytes(...parts));

export const uint = (size: number, value: number | bigint): Uint8Array =>
  numberToBytesBE(value, size);

/** Msgpack in its shortest form. The library gives that for numbers below 2^32, and bigints above. */
export function pack(value: unknown): Uint8Array {
  const sized = (item: unknown): unknown => {
    if (Array.isArray(item)) return item.map(sized);
    if (typeof item !== "number" && typeof item !== "bigint") return item;
    return item < 2 ** 32 ? Number(item) : BigInt(item);
  };
  return encode(sized(value), { useBigInt64: true });
}

export class Reader {
  at = 0;

  constructor(private readonly data: Uint8Array) {}

  take(size: number): Uint8Array {
    need(this.at + size <= this.data.length, "it is cut short");
    return this.data.subarray(this.at, (this.at += size));
  }

  /** What has been read since `start`. */
  since(start: number): Uint8Array {
    return this.data.subarray(start, this.at);
  }

  number(size: 1 | 2 | 4): number {
    return Number(bytesToNumberBE(this.take(size)));
  }

  long(): bigint {
    return bytesToNumberBE(this.take(8));
  }

  sized(width: 1 | 2 | 4): Uint8Array {
    return this.take(this.number(width));
  }

  flag(): boolean {
    const value = this.number(1);
    need(value <= 1, "a flag is neither 0 nor 1");
    return value === 1;
  }

  isAt(letter: string): boolean {
    return this.data[this.at] === letter.charCodeAt(0);
  }

  /** The letter that names a format, and then its version, which is returned. */
  opening(letter: string, newest = 1): number {
    need(this.number(1) === letter.charCodeAt(0), "it holds something else");
    const version = this.number(1);
    need(1 <= version && version <= newest, `it has version ${version}, and we read ${newest}`);
    return version;
  }
}

/** All of `data` as one value. */
export function parse<T>(data: Uint8Array, read: (reader: Reader) => T): T {
  if (!isBytes(data)) throw new TypeError("a proof must be a Uint8Array");
  const reader = new Reader(new Uint8Array(data));
  const value = read(reader);
  need(reader.at === data.length, "more bytes follow its end");
  return value;
}
