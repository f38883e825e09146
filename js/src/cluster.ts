// Clusters, from their files and from closing certificates.

import { decode } from "@msgpack/msgpack";
import { hexToBytes, isBytes } from "@noble/curves/utils.js";
import { parse } from "smol-toml";
import { equal, hash, hex, MAX_ITEMS, pack } from "./bytes.js";
import { isMemberKey } from "./ed25519.js";
import { ConfigError, need, ProofError } from "./errors.js";

/** What a wallet needs of a cluster. It comes from `readCluster`. */
export interface Cluster {
  readonly n: number;
  readonly f: number;
  readonly identity: Uint8Array;
  /** The start of `identity`, as the `qofab` commands show it. */
  readonly fingerprint: string;
  /** The identity of the chain's first cluster. */
  readonly chain: Uint8Array;
  /** How many changes lie between that one and this. */
  readonly generation: number;
  /** The identity of the cluster before this one. */
  readonly parent: Uint8Array | null;
  readonly blockVersion: number;
  readonly epochHeights: number | null;
  readonly maxPayload: number;
  readonly publicKeys: readonly Uint8Array[];
  readonly curveKeys: readonly Uint8Array[];
}

export const BLOCK_VERSION = 2;

/** Each optional setting, with the value that stands for its absence. */
const OPTIONS: Record<string, unknown> = {
  block_version: 1,
  epoch_heights: undefined,
  generation: 0,
  origin: undefined,
  parent: undefined,
  remember_epochs: undefined,
  timestamps: false,
  validate_version: 0,
};

const isKey = (value: unknown) => isBytes(value) && value.length === 32;
const isWhole = (value: unknown) => Number.isInteger(value) && Number(value) >= 0;

/** From the items of a cluster's bytes, after the version. They have not been checked. */
function clusterOf(items: any[]): Cluster {
  const [members, f, kappa, rule, consensus, limits, coinKeys, options] = items;
  const keys: Uint8Array[][] = members.map((member: unknown[]) => member.slice(0, 3));
  const column = (at: number) => keys.map((member) => member[at]!);
  const [n, publicKeys, curveKeys] = [keys.length, column(0), column(2)];
  need(isWhole(f) && 3 * f < n && n <= MAX_ITEMS, `f = ${f} does not suit ${n} members`);
  need(isWhole(kappa) && kappa < n - 2 * f, `kappa = ${kappa} does not suit ${n} members`);
  need(["stream", "paper"].includes(rule), `it has the unknown rule "${rule}"`);
  need(
    ["pbft", "async", "host"].includes(consensus),
    `it has the unknown consensus "${consensus}"`,
  );
  need(publicKeys.every(isMemberKey), "a public_key is not a valid Ed25519 public key");
  need(curveKeys.every(isKey), "a curve_key does not have 32 bytes");
  for (const at of [0, 1, 2]) need(new Set(column(at).map(hex)).size === n, "a member is repeated");
  let last = "";
  for (const [name, value] of options) {
    need(Object.hasOwn(OPTIONS, name), `unknown setting ${name}`);
    need(last < name && value !== OPTIONS[name], "its settings have another spelling");
    last = name;
  }

  const settings = { ...OPTIONS, ...Object.fromEntries(options) };
  const { block_version: blockVersion, generation, origin, parent } = settings;
  const isKnown = isWhole(blockVersion) && 1 <= blockVersion && blockVersion <= BLOCK_VERSION;
  need(isKnown, `this wallet does not know block_version ${blockVersion}`);
  need(
    isWhole(generation) && [origin, parent].every((link) => (generation ? isKey(link) : !link)),
    "a successor, and no other cluster, has a generation, an origin and a parent",
  );
  const facts = [keys, f, kappa, rule, consensus, limits, coinKeys];
  const identity = hash(pack(["qofab cluster", 1, ...facts, ...(options.length ? [options] : [])]));
  return {
    n,
    f,
    identity,
    fingerprint: hex(identity.subarray(0, 16)).match(/..../g)!.join("-"),
    chain: origin ?? identity,
    generation,
    parent: parent ?? null,
    blockVersion,
    epochHeights: settings.epoch_heights ?? null,
    maxPayload: limits[0],
    publicKeys,
    curveKeys,
  };
}

/** The successor in a closing certificate. Checking keys is slow, so check its votes first. */
export function decodeCluster(bytes: Uint8Array): Cluster {
  try {
    const items = decode(bytes, { useBigInt64: true, maxArrayLength: MAX_ITEMS }) as unknown[];
    need(items[0] === 1 && items.length === 9, "it has another version");
    need(equal(pack(items), bytes), "it has another spelling");
    return clusterOf(items.slice(1));
  } catch (error) {
    throw new ProofError(`its successor cannot be read: ${(error as Error).message}`);
  }
}

function setting(table: any, name: string, type: "number" | "string" | "object") {
  need(typeof table?.[name] === type, `the setting ${name} is missing, or of the wrong type`);
  return type === "string" ? table[name].trim() : table[name];
}

function bytesSetting(table: unknown, name: string): Uint8Array {
  const digits = setting(table, name, "string").replace(/\s/g, "");
  need(/^([0-9a-f]{2})+$/i.test(digits), `the setting ${name} must be hexadecimal`);
  return hexToBytes(digits);
}

/** Reads the text of a cluster file. Whoever chooses that file can forge proofs and read seals. */
export function readCluster(text: string): Cluster {
  if (typeof text !== "string") throw new TypeError("readCluster takes the file's text");
  try {
    // Editors add the first of these, and mail and chat programs the others.
    const file = parse(text.replace(/^\ufeff|\u00a0|^```\w*/gm, " ").replace(/\r+\n?/g, "\n"));
    const { format, version, n, f, kappa, rule, consensus, limits, member, ...others } = file;
    need(format === "qofab cluster", 'it lacks the setting format = "qofab cluster"');
    setting(file, "version", "number");
    need(version === 1 || version === 2, `this wallet does not know its version, ${version}`);
    const members: unknown[] = setting(file, "member", "object");
    need(n === members.length, `n is ${n}, but it has ${members.length} members`);
    const keys = ["public_key", "certificate", "curve_key"];
    const sizes = ["max_payload", "pending_payloads", "pending_bytes"];
    return clusterOf([
      members.map((each) => keys.map((name) => bytesSetting(each, name))),
      ...["f", "kappa"].map((name) => setting(file, name, "number")),
      ...["rule", "consensus"].map((name) => setting(file, name, "string")),
      sizes.map((name) => setting(limits, name, "number")),
      consensus === "async" ? members.map((each) => bytesSetting(each, "coin_key")) : [],
      Object.keys(others)
        .filter((name) => file[name] !== OPTIONS[name])
        .sort()
        .map((name) => [
          name,
          /^(origin|parent)$/.test(name) ? bytesSetting(file, name) : file[name],
        ]),
    ]);
  } catch (error) {
    // The parser goes on to quote the text, which may be a key file that was given by mistake.
    const [cause] = (error as Error).message.split("\n");
    throw new ConfigError(`this cannot be read as a cluster file: ${cause}`);
  }
}
