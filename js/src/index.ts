export type { Answer } from "./application.js";
export type { Data } from "./bytes.js";
export { type CallOptions, Client, type ClientOptions, type SubmitOptions } from "./client.js";
export { type Cluster, readCluster } from "./cluster.js";
export { type Label, openEnvelope, readLabel, seal, type SealOptions } from "./envelope.js";
export {
  ApplicationError,
  ConfigError,
  ProofError,
  PrunedError,
  QofabError,
  type Reason,
  RefusedError,
  TimeoutError,
} from "./errors.js";
export { type Receipt, verifyReceipt } from "./receipt.js";
export { type Result, verifyResult } from "./result.js";
