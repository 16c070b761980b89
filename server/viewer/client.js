// Talking to the server.

export class Refusal extends Error {
  constructor(message, code) {
    super(message);
    this.code = code;
  }
}

export const authorisation = (key) => (key ? { Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(key))}` } : {});

export async function post({ files, fields, key }, more, signal) {
  const body = new FormData();
  for (const [side, file] of Object.entries(files)) body.append(`image_${side}`, file, "panorama");
  for (const [name, value] of Object.entries({ ...fields, ...more })) body.append(name, value);
  const response = await fetch("match", { method: "POST", body, signal, headers: authorisation(key) });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new Refusal(problem.detail ?? `The server answered ${response.status}.`, response.status);
}

function bytesOf(base64) {
  const text = atob(base64), bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  return bytes;
}

export function denseOf({ warp, certainty }) {
  const floats = (packed) => new Float32Array(bytesOf(packed.data).buffer);
  return { height: warp.shape[0], width: warp.shape[1], warp: floats(warp), certainty: floats(certainty) };
}

export const previewOf = (base64) => new Blob([bytesOf(base64)], { type: "image/jpeg" });

export function timingsOf(response) {
  return [...(response.headers.get("Server-Timing") ?? "").matchAll(/(\w+);dur=([\d.]+)/g)].map(([, name, ms]) => [name, Number(ms)]);
}

const shellQuoted = (text) => (/^[\w@=./:-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);
// Inside -F, curl gives commas, semicolons and quotes meanings of its own.
const curlQuoted = (name) => (/[,;"\\]|^[-\s]|\s$/.test(name) ? `"${name.replace(/["\\]/g, "\\$&")}"` : name);

export function curlLine({ files, fields, key }) {
  const parts = [
    ...Object.keys(files).sort().map((side) => `image_${side}=@${curlQuoted(files[side].name)}`),
    ...Object.entries({ ...fields, format: "npz" }).map(([name, value]) => `${name}=${value}`),
  ];
  const authorisation = key ? ' -H "Authorization: Bearer $SCCM_API_KEY"' : "";
  return `curl${authorisation} ${parts.map((part) => `-F ${shellQuoted(part)}`).join(" ")} -o match.npz ${shellQuoted(new URL("match", location).href)}`;
}
