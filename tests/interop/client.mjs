// Makes a run's calls with fetch. The run comes as JSON on standard input, and the replies go out likewise.
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";

const CORPUS = readFileSync("corpus");
const { calls, atOnce, pieceBytes, timeoutMs } = JSON.parse(readFileSync(0, "utf8"));

async function* pieces(upload) {
  for (let at = 0; at < upload.length; at += pieceBytes) yield upload.subarray(at, at + pieceBytes);
}

async function send({ url, method, start, upload_bytes, chunked }) {
  const upload = upload_bytes === null ? null : CORPUS.subarray(start, start + upload_bytes);
  const body = chunked ? pieces(upload) : upload;
  const reply = await fetch(url, { method, body, duplex: "half", signal: AbortSignal.timeout(timeoutMs) });
  const hash = createHash("sha256");
  for await (const piece of reply.body ?? []) hash.update(piece);
  return [reply.status, Object.fromEntries(reply.headers), hash.digest("hex")];
}

const replies = [];
const waiting = calls.entries(); // shared, so that each call goes to the first lane that is free

async function lane() {
  for (const [index, call] of waiting) {
    replies[index] = await send(call).catch((cause) => {
      throw new Error(JSON.stringify(call), { cause });
    });
  }
}

await Promise.all(Array.from({ length: atOnce }, lane));
// Without the exit, some versions linger until their idle connections time out.
process.stdout.write(JSON.stringify(replies), () => process.exit());
