// For tests/js. Each line of input is the body of an async function, and its values. Each line of
// output is what that returned or threw. Bytes travel as { hex }.

import { createInterface } from "node:readline";
import * as qofab from "qofab";

Object.assign(globalThis, qofab);
const AsyncFunction = (async () => {}).constructor;
const revive = (_, value) => (value?.hex === undefined ? value : Buffer.from(value.hex, "hex"));
const replace = (_, value) =>
  value instanceof Uint8Array ? { hex: Buffer.from(value).toString("hex") } : value;

for await (const line of createInterface({ input: process.stdin })) {
  const [body, values] = JSON.parse(line, revive);
  const outcome = await new AsyncFunction(...Object.keys(values), body)(
    ...Object.values(values),
  ).then(
    (value = null) => ({ value }),
    (error) => ({ error: `${error.name}: ${error.message}` }),
  );
  console.log(JSON.stringify(outcome, replace));
}
