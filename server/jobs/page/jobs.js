// Talking to the server about jobs, and remembering them in this browser.
import { Refusal, authorisation } from "./client.js";

const PICTURE = /\.(jpe?g|jfif|png|tiff?|webp|avif|hei[cf]|hif)$/i, VIDEO = /\.(mp4|mov|m4v)$/i;

// Not fetch, which cannot tell how far an upload has come.
export function send(method, path, body, onUpload) {
  return new Promise((done, fail) => {
    const request = new XMLHttpRequest();
    request.open(method, `reconstructions${path}`);
    for (const header of Object.entries(authorisation(sessionStorage.getItem("key")))) request.setRequestHeader(...header);
    request.responseType = "json";
    if (onUpload) request.upload.onprogress = ({ loaded, total }) => onUpload(loaded / total);
    request.onerror = () => fail(new Error("Check the connection."));
    request.onload = () =>
      request.status < 300 ? done(request.response) : fail(new Refusal(request.response?.detail ?? `The server answered ${request.status}.`, request.status));
    request.send(body);
  });
}

export function formOf(files) {
  const body = new FormData(), shown = files.filter((file) => !file.name.startsWith("."));
  const [pictures, videos] = [PICTURE, VIDEO].map((kind) => shown.filter((file) => kind.test(file.name)));
  if (!pictures.length && videos.length === 1) body.append("video", videos[0]);
  // With nothing usable, a few go anyway, so that the server can say what they are and what to do.
  else for (const file of pictures.length ? pictures : shown.slice(0, 3)) body.append("images", file, file.name);
  return body;
}

async function filesUnder(entry) {
  if (entry.isFile) return [await new Promise((done, fail) => entry.file(done, fail))];
  const reader = entry.createReader(), found = [];
  for (let some; (some = await new Promise((done, fail) => reader.readEntries(done, fail))).length; ) {
    for (const child of some) if (!/^[.@]/.test(child.name)) found.push(...(await filesUnder(child)));
  }
  return found;
}

export async function droppedFiles({ items, files }) {
  const entries = [...items].map((item) => item.webkitGetAsEntry()).filter(Boolean);
  return entries.length ? (await Promise.all(entries.map(filesUnder))).flat() : [...files];
}

// By id: when each was made, and its earlier corrections, for undoing.
export const remembered = () => JSON.parse(localStorage.getItem("places") ?? "{}");

export function remember(id, changes) {
  const all = remembered();
  if (changes) all[id] = { made: Date.now(), undo: [], ...all[id], ...changes };
  else delete all[id];
  localStorage.setItem("places", JSON.stringify(all));
}
