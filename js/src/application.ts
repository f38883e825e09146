// Getting proven results and answers from the members' applications.

import { randomBytes } from "@noble/hashes/utils.js";
import { equal, hash, hex, parse } from "./bytes.js";
import { Pruning } from "./delivery.js";
import { ApplicationError, need, PrunedError, RefusedError } from "./errors.js";
import { askAll, type Gateway, proofOf, type Told, WAIT } from "./gateways.js";
import type { Members } from "./members.js";
import type { Receipt } from "./receipt.js";
import { checkAnswer, readAnswer, readResult, type Result, verifyResult } from "./result.js";

/** What f + 1 members have answered to a query. */
export interface Answer {
  readonly data: Uint8Array;
  /** The state is at least as new as the block at this height. */
  readonly height: number;
}

const LONGEST_REQUEST = 960;

/** A gateway's answers that are taken in a row, and kept for comparison. */
const ANSWERS_KEPT = 32;

/** A function that gives an error once so many gateways have no application that none can prove. */
function countingAbsent(members: Members) {
  const absent = new Set<Gateway>();
  return (gateway: Gateway, told: Told) => {
    absent[told.error === "no application" ? "add" : "delete"](gateway);
    const { n, f } = members.newest;
    if (absent.size < Math.min(members.gateways.length, n - f)) return undefined;
    return new ApplicationError("the nodes run no application, or it has stopped");
  };
}

export async function fetchResult(
  members: Members,
  payload: Uint8Array,
  receipt: Receipt,
  signal: AbortSignal,
): Promise<Result> {
  const [pruning, noteAbsent] = [new Pruning(members), countingAbsent(members)];
  const query = { generation: members.given.generation, wait: WAIT };
  const found = await askAll(members.gateways, signal, async (gateway, signal) => {
    const told = await gateway.call(signal, `results/${hex(receipt.id)}`, query);
    if (pruning.isProvenBy(gateway, told)) return new PrunedError("its result is pruned");
    if (told.error) return noteAbsent(gateway, told);
    const proof = proofOf(told.result);
    const { signed, id } = parse(proof, readResult).claim;
    need(
      Number(signed.header.height) === receipt.height && equal(id, receipt.id),
      "another result",
    );
    members.vet(signed.changes, signed.header.height);
    return verifyResult(members.given, payload, proof);
  });
  if (found instanceof Error) throw found;
  return found;
}

/** The first answer that f + 1 members give from states no older than the height `floor`. */
export async function fetchAnswer(
  members: Members,
  request: Uint8Array,
  floor: number,
  signal: AbortSignal,
): Promise<Answer> {
  if (request.length > LONGEST_REQUEST) {
    throw new RangeError(`a request has at most ${LONGEST_REQUEST} bytes`);
  }
  // Retired members could sign any answer.
  const cluster = await members.attested(signal);
  const [challenge, noteAbsent] = [randomBytes(32), countingAbsent(members)];
  const heard = new Map<Gateway, { content: string; signer: number; height: number }[]>();

  const found = await askAll(members.gateways, signal, async (gateway, signal) => {
    // Heights move, so each member is asked again after each block until enough agree.
    for (let count = 0; count < ANSWERS_KEPT && cluster === members.newest; count++) {
      const earlier = heard.get(gateway) ?? [];
      const after = Math.max(floor, (earlier[0]?.height ?? -1) + 1);
      const query = {
        challenge: hex(challenge),
        generation: cluster.generation,
        after,
        wait: WAIT,
      };
      const told = await gateway.call(signal, "query", query, request);
      if (told.error) return noteAbsent(gateway, told);
      const answer = parse(proofOf(told.answer), readAnswer);
      if (answer.generation > cluster.generation) {
        await members.fetchChanges(gateway, signal);
        break;
      }
      checkAnswer(cluster, challenge, request, answer);
      const { failed, data, height } = answer;
      need(height >= after, "its answer is older than was asked for");

      const content = `${failed} ${hex(hash(data))}`;
      const entry = { content, signer: answer.vote.signer, height };
      heard.set(gateway, [entry, ...earlier].slice(0, ANSWERS_KEPT));
      const alike = [...heard.values()].flat().filter((each) => each.content === content);
      if (new Set(alike.map((each) => each.signer)).size > cluster.f) {
        if (failed)
          return new RefusedError(
            "invalid",
            `the application's query raised ${new TextDecoder().decode(data)}`,
          );
        return { data: data.slice(), height: Math.min(...alike.map((each) => each.height)) };
      }
    }
    return cluster === members.newest ? undefined : "changed";
  });
  if (found instanceof Error) throw found;
  return found === "changed" ? fetchAnswer(members, request, floor, signal) : found;
}
