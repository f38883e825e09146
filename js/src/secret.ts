// The wallet's secret. Envelopes derive from it, so it must outlast a reload or a restart.

import { hexToBytes, randomBytes } from "@noble/hashes/utils.js";
import { hex } from "./bytes.js";
import { ConfigError } from "./errors.js";

const NAME = "client.secret";

const draw = () => hex(randomBytes(32));

function fromBrowser(): string {
  const key = `qofab.${NAME}`;
  if (localStorage.getItem(key) === null) localStorage.setItem(key, draw());
  return localStorage.getItem(key)!;
}

/** The Python client's file, so that a retry from either language is the same envelope. */
function fromFile(process: any): string {
  const [fs, os, path] = ["fs", "os", "path"].map((name) => process.getBuiltinModule(name));
  const state = process.env.XDG_STATE_HOME || path.join(os.homedir(), ".local", "state");
  const file = path.join(state, "qofab", NAME);
  if (!fs.existsSync(file)) {
    const draft = `${file}.${hex(randomBytes(8))}`;
    fs.mkdirSync(path.dirname(file), { recursive: true, mode: 0o700 });
    fs.writeFileSync(draft, `${draw()}\n`, { mode: 0o600, flag: "wx", flush: true });
    try {
      fs.linkSync(draft, file);
    } catch (error) {
      if (!fs.existsSync(file)) throw error; // Otherwise another process was first.
    } finally {
      fs.unlinkSync(draft);
    }
  }
  return fs.readFileSync(file, "utf8");
}

export function storedSecret(): Uint8Array {
  const { process } = globalThis as any;
  let digits: string;
  try {
    digits = (process?.getBuiltinModule ? fromFile(process) : fromBrowser()).replace(/\s/g, "");
  } catch (error) {
    throw new ConfigError(
      `sealing needs a secret that lasts, and cannot keep one: ${(error as Error).message}. ` +
        "Pass 32 random bytes as the option secret",
    );
  }
  if (!/^[0-9a-f]{64}$/i.test(digits)) {
    throw new ConfigError(`the stored ${NAME} must hold 64 hexadecimal digits`);
  }
  return hexToBytes(digits);
}
