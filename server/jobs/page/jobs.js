// Talking to the server about jobs, and remembering them in this browser.
import { Refusal, authorisation } from "./client.js";

const PICTURE = /\.(jpe?g|jfif|png|tiff?|webp|avif|hei[cf]|hif)$/i, VIDEO = /\.(mp4|mov|m4v)$/i, MOST_TRIES = 5;
const OF_A_CAMERA = /\.(insp|insv|36p|360|gpr|osv|lrv|lrf|dng|arw|cr[23]|nef|orf|raf|rw2|raw|exr|hdr|mkv|avi|webm)$/i;
const tagOf = (request) => request.getResponseHeader("ETag").replace(/^W\//, "");

// Not fetch, which cannot tell how far an upload has come.
function exchange(method, path, body, { onUpload, headers } = {}) {
  return new Promise((done, fail) => {
    const request = new XMLHttpRequest();
    request.open(method, `reconstructions${path}`);
    for (const header of Object.entries({ ...authorisation(sessionStorage.getItem("key")), ...headers })) request.setRequestHeader(...header);
    request.responseType = "json";
    if (onUpload) request.upload.onprogress = ({ loaded, total }) => onUpload(loaded / total);
    request.onerror = () => fail(new Error("Check the connection."));
    request.onload = () =>
      request.status < 300 ? done(request) : fail(new Refusal(request.response?.detail ?? `The server answered ${request.status}.`, request.status));
    request.send(body);
  });
}

export const send = async (method, path, body, onUpload) => (await exchange(method, path, body, { onUpload })).response;

// Applies `change` to the newest corrections, so that those of another tab are kept. It also gets their ETag.
export async function amend(id, change) {
  for (let tries = 1; ; tries++) {
    const read = await exchange("GET", `/${id}/corrections`), before = read.response, oldTag = tagOf(read);
    const after = structuredClone(before);
    change(after, oldTag);
    try {
      const saved = await exchange("PUT", `/${id}/corrections`, JSON.stringify(after), { headers: { "If-Match": oldTag } });
      return { before, oldTag, tag: tagOf(saved) };
    } catch (error) {
      if (error.code !== 412 || tries === MOST_TRIES) throw error;
    }
  }
}

// Files that cannot start a place are refused here, in this page's words. The server knows more of cameras' own formats.
export function formOf(files, isAdding) {
  const body = new FormData(), shown = files.filter((file) => !file.name.startsWith("."));
  const [pictures, videos, others] = [PICTURE, VIDEO, OF_A_CAMERA].map((kind) => shown.filter((file) => kind.test(file.name)));
  const refuse = (reason) => {
    throw new Refusal(`${reason} ${isAdding ? "Add 360° panoramas, as JPEG or PNG." : "Choose two or more 360° panoramas of one place, or one stitched 360° video."}`, 422);
  };
  if (!shown.length) refuse("There are no files in that folder.");
  if (!pictures.length && !others.length && (videos.length !== 1 || isAdding)) refuse("There are no pictures among those files.");
  if (pictures.length === 1 && !isAdding) refuse("That is only one picture.");
  if (!pictures.length && videos.length === 1) body.append("video", videos[0]);
  // The folder tells which picture a mask belongs to, and which storey.
  else for (const file of pictures.length ? pictures : others.slice(0, 3)) body.append("images", file, file.fullPath || file.webkitRelativePath || file.name);
  return body;
}

async function filesUnder(entry) {
  if (entry.isFile) return [Object.assign(await new Promise((done, fail) => entry.file(done, fail)), { fullPath: entry.fullPath })];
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

// By id: when each was made, its earlier corrections for undoing, and the ETag of those last saved here.
export const remembered = () => JSON.parse(localStorage.getItem("places") ?? "{}");

export function remember(id, changes) {
  const all = remembered();
  if (changes) all[id] = { made: Date.now(), undo: [], ...all[id], ...changes };
  else delete all[id];
  localStorage.setItem("places", JSON.stringify(all));
}
