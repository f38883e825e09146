export class QofabError extends Error {
  override name = "QofabError";
}

/** A cluster file, a gateway's address or the wallet's secret cannot be used. */
export class ConfigError extends QofabError {
  override name = "ConfigError";
}

/** Bytes are malformed, or do not prove what they claim. */
export class ProofError extends QofabError {
  override name = "ProofError";
}

/** The time ran out. A payload may still be delivered, and submitting it again is safe. */
export class TimeoutError extends QofabError {
  override name = "TimeoutError";
}

/** The payload was delivered, too long ago for these gateways to prove it. */
export class PrunedError extends QofabError {
  override name = "PrunedError";
}

/** The nodes run no application, or it has stopped. */
export class ApplicationError extends QofabError {
  override name = "ApplicationError";
}

export const REASONS = {
  "too large": "too large for the cluster's max_payload, any envelope included",
  invalid: "invalid: the nodes' validate does not accept it, or it is sealed for other members",
  "not admitted": "not admitted by the nodes",
  sealed: "sealed, and this chain takes no envelopes. To send it in the open, pass seal: false",
  repeat: "a repeat: another envelope with its signer is in the blocks",
  void:
    "void: its envelope was ordered, but did not open. If this client sealed it, submit it with " +
    "another label, which cannot charge it twice",
};

export type Reason = keyof typeof REASONS;

/** The cluster does not take the payload, or the application's `query` raised. */
export class RefusedError extends QofabError {
  override name = "RefusedError";

  constructor(
    readonly reason: Reason,
    message = `the payload is ${REASONS[reason]}`,
  ) {
    super(message);
  }
}

export function need(holds: unknown, otherwise: string): asserts holds {
  if (!holds) throw new ProofError(otherwise);
}
