// A wallet for examples/whole_chain/exchange.py.

import { ed25519 } from "@noble/curves/ed25519.js";
import { asciiToBytes, concatBytes, numberToBytesBE } from "@noble/curves/utils.js";
import { Client, readCluster, TimeoutError } from "qofab";

const [form, fields] = ["form", "fieldset"].map((name) => document.querySelector(name));
const show = (id, text) => (document.getElementById(id).textContent = text);
const json = (bytes) => JSON.parse(new TextDecoder().decode(bytes));

async function load(name) {
  const response = await fetch(name);
  if (!response.ok) throw new Error(`Put ${name} beside this page.`);
  return response.text();
}

async function connect() {
  // The cluster file comes with the page, and never from a gateway: it decides whom we believe.
  const [cluster, gateways] = await Promise.all(["cluster.toml", "gateways.json"].map(load));
  return new Client(readCluster(cluster), JSON.parse(gateways));
}

const client = await connect().catch((error) => {
  show("problems", error.message);
  throw error;
});

function sign(account, purpose, data) {
  const key = new Uint8Array(32).fill(account); // Guessable: a demo only.
  return ed25519.sign(concatBytes(client.cluster.chain, asciiToBytes(purpose), data), key);
}

function send({ account, sold, amount, least, nonce, expiry }) {
  const numbers = [amount, least, nonce, expiry].map((each) => numberToBytesBE(BigInt(each), 8));
  const order = concatBytes(Uint8Array.of(account, sold), ...numbers);
  return client.execute(concatBytes(order, sign(account, "order", order)), {
    label: (signer) => concatBytes(Uint8Array.of(account), sign(account, "fee", signer)),
  });
}

/** The order is kept until its fate is known. A reload sends it again, and it counts once. */
async function place(order) {
  sessionStorage.setItem("order", JSON.stringify(order));
  fields.disabled = true;
  show("result", "Sealed. Waiting for the result…");
  while (fields.disabled) {
    try {
      const { data, receipt } = await send(order);
      const { status, bought } = json(data);
      show("result", `${status}: bought ${bought}, proven at height ${receipt.height}`);
    } catch (error) {
      show("result", error.message);
      if (error instanceof TimeoutError) continue;
    }
    sessionStorage.removeItem("order");
    fields.disabled = false;
  }
  await showBalance();
}

let asking = new AbortController();

async function showBalance() {
  asking.abort(); // A slow answer must not replace a later one.
  const { signal } = (asking = new AbortController());
  show("balance", "Asking…");
  try {
    const { data } = await client.query(Uint8Array.of(form.account.value), { signal });
    const { dollars, tokens } = json(data);
    show("balance", `${dollars} dollars, ${tokens} tokens`);
  } catch (error) {
    if (!signal.aborted) show("balance", error.message);
  }
}

form.account.onchange = showBalance;
form.onsubmit = (event) => {
  event.preventDefault();
  const now = Date.now();
  const order = { ...Object.fromEntries(new FormData(form)), nonce: now };
  place({ ...order, expiry: Math.floor(now / 1000) + 600 });
};
setInterval(() => {
  const lines = Object.entries(client.problems()).map((each) => each.join(": "));
  show("problems", lines.join("\n") || "No problems.");
}, 250);

const pending = JSON.parse(sessionStorage.getItem("order"));
fields.disabled = false;
if (pending) form.account.value = pending.account;
await (pending ? place(pending) : showBalance());
