// The page's state and events. Text from users and from the server is only ever set as textContent.
import { Refusal, curlLine, denseOf, post, previewOf, timingsOf } from "./client.js";
import { certaintyMap, drawLens, drawMatches, show, warped } from "./drawing.js";
import { poseInWords, toRay, toUv, transfer, turn } from "./sphere.js";

const $ = (selector) => document.querySelector(selector);
const part = (side, selector) => $(`#side-${side} ${selector}`);
const DOWN = [0, 1, 0];
const WARNINGS = {
  doubtful_pose: "The pose is more likely wrong than right. The two may only look alike, or share too little: check the matches, or add a panorama between them.",
  fixed_region: "Something that moves with the camera, such as a vehicle, a tripod or a logo, was left out.",
};
const files = {};
let shown = null, pending = new AbortController(), point = [0, 0], frame = 0;

function say(state, headline, detail = "") {
  $("#status").dataset.state = state;
  $("#headline").textContent = headline;
  $("#detail").textContent = detail;
  $("#retry").hidden = state !== "error";
}

function fail(error) {
  if (error.name === "AbortError") return;
  if (error.code === 401) {
    $("#key-form").hidden = false;
    $("#key").focus();
    return say("error", "This server needs an API key.", $("#key").value ? "That key was not accepted." : "Enter it above.");
  }
  if (error instanceof Refusal) say("error", error.code === 503 ? "The server is busy." : "The pair was refused.", error.message);
  else say("error", "The server could not be reached.", error.message);
}

async function paint(side, blob, wanted) {
  const bitmap = await createImageBitmap(blob), canvas = part(side, ".picture");
  const context = canvas.getContext("2d", { willReadFrequently: true });
  if (wanted()) {
    context.imageSmoothingQuality = "high";
    context.drawImage(bitmap, 0, 0, canvas.width, canvas.height);
    part(side, ".hint").hidden = true;
  }
  bitmap.close();
  return context.getImageData(0, 0, canvas.width, canvas.height);
}

function clearResult() {
  shown = null;
  for (const element of document.querySelectorAll(".result, .cursor, #exports, #warnings")) element.hidden = true;
  drawAllMatches();
}

function drawAllMatches() {
  for (const side of "ab") {
    drawMatches(part(side, ".marks"), shown && $("#show-matches").checked ? shown.result[`rays_${side}`] : [], shown?.result);
  }
}

function drawMap() {
  const certainty = $("[name=map]:checked").value === "certainty";
  show($("#under"), shown.pictures.a);
  show($("#over"), certainty ? certaintyMap(shown.dense) : warped(shown.pictures.b, shown.dense));
  $("#fade-end").textContent = certainty ? "map" : "B";
}

function drawPoint() {
  if (!shown) return;
  const { ray, sure } = transfer(shown.dense, ...point);
  for (const [side, [u, v]] of [["a", point], ["b", toUv(ray)]]) {
    const cursor = part(side, ".cursor");
    Object.assign(cursor.style, { left: `${(u + 1) * 50}%`, top: `${(v + 1) * 50}%` });
    cursor.hidden = false;
  }
  part("b", ".cursor").classList.toggle("unsure", sure < 0.3);
  $("#reading").textContent = `certainty ${sure.toFixed(2)}${sure < 0.3 ? ", hidden or plain in B" : ""} · move over A`;
  drawLens($("#lens-a"), shown.pictures.a, toRay(...point), DOWN);
  drawLens($("#lens-b"), shown.pictures.b, ray, turn(shown.result.rotation, DOWN));
}

function movePoint(u, v) {
  point = [((u + 3) % 2) - 1, Math.max(-0.999, Math.min(0.999, v))];
  cancelAnimationFrame(frame);
  frame = requestAnimationFrame(drawPoint);
}

function present(request, result, pictures, timings) {
  const total = timings.reduce((sum, [, ms]) => sum + ms, 0), score = `score ${result.score.toFixed(2)}`;
  const stages = timings.filter(([, ms]) => ms >= 1).map(([name, ms]) => `${name} ${Math.round(ms)}`);
  $("#timings").textContent = `${Math.round(total)} ms on the server: ${stages.join(" · ")}`;
  $("#curl").textContent = curlLine(request);
  $("#download").onclick = () => download(request).catch(fail);
  $("#exports").hidden = false;
  $("#warnings").replaceChildren(...result.warnings.map((name) => Object.assign(document.createElement("li"), { textContent: WARNINGS[name] ?? name })));
  $("#warnings").hidden = !result.warnings.length;
  if (result.status === "no_overlap") {
    return say("no_overlap", "These two do not seem to show the same place.", `No pose and no matches (${score}). Try panoramas taken closer together.`);
  }
  shown = { result, pictures, dense: denseOf(result) };
  for (const element of document.querySelectorAll(".result")) element.hidden = false;
  drawAllMatches();
  drawMap();
  const nearHorizon = result.rays_a.find((ray, index) => Math.abs(ray[1]) < 0.25 && ray[2] > 0.5 && result.confidence[index] > 0.9);
  point = nearHorizon ? toUv(nearHorizon) : [0, 0];
  drawPoint();
  const inliers = result.inliers.filter(Boolean).length;
  const state = result.warnings.includes("doubtful_pose") ? "doubtful" : result.status, chance = `pose confidence ${result.pose_confidence.toFixed(2)}`;
  say(state, poseInWords(result), `${inliers} of ${result.inliers.length} matches agree (dots; crosses do not) · ${score} · ${chance}`);
}

async function match() {
  pending.abort();
  const { signal } = (pending = new AbortController());
  clearResult();
  if (!files.a || !files.b) return say("empty", files.a || files.b ? `Now add panorama ${files.a ? "B" : "A"}.` : "Drop two panoramas below, or try the sample.");
  say("waiting", "Matching…");
  const fields = { ...($("#quality").value === "fast" && { quality: "fast" }), ...($("#full-sphere").checked && { full_sphere: true }) };
  if ($("#partial").value) fields.partial = $("#partial").value;
  const request = { files: { ...files }, fields, key: $("#key").value.trim() };
  try {
    // The server's previews are placed on the sphere, and exist for formats that browsers cannot show.
    const response = await post(request, { previews: true }, signal), result = await response.json(), pictures = {};
    for (const side of "ab") pictures[side] = await paint(side, previewOf(result[`preview_${side}`]), () => !signal.aborted);
    if (!signal.aborted) present(request, result, pictures, timingsOf(response));
  } catch (error) {
    fail(error);
  }
}

async function download(request) {
  const href = URL.createObjectURL(await (await post(request, { format: "npz" })).blob());
  Object.assign(document.createElement("a"), { href, download: "match.npz" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function choose(side, file) {
  files[side] = file;
  part(side, ".name").textContent = file.name;
  part(side, ".picture").width += 0; // clears it
  Object.assign(part(side, ".hint"), { hidden: false, textContent: "No preview yet" });
  paint(side, file, () => files[side] === file && !part(side, ".hint").hidden).catch(() => {});
}

function take(side, [first, second]) {
  if (!first) return;
  choose(second ? "a" : side, first);
  if (second) choose("b", second);
  match();
}

for (const side of "ab") {
  const input = part(side, "input"), figure = $(`#side-${side}`);
  input.onchange = () => {
    take(side, [...input.files]);
    input.value = "";
  };
  part(side, ".hint").onclick = () => input.click();
  figure.ondragover = () => figure.classList.add("dropping");
  figure.ondragleave = figure.ondrop = () => figure.classList.remove("dropping");
}
document.ondragover = (event) => event.preventDefault();
document.ondrop = (event) => {
  event.preventDefault();
  take(event.target.closest?.("[id^=side-]")?.id.at(-1) ?? (files.a ? "b" : "a"), [...event.dataTransfer.files]);
};

const marks = part("a", ".marks");
marks.onpointermove = marks.onpointerdown = (event) => {
  const box = marks.getBoundingClientRect();
  movePoint((2 * (event.clientX - box.left)) / box.width - 1, (2 * (event.clientY - box.top)) / box.height - 1);
};
marks.onkeydown = (event) => {
  const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -2], ArrowDown: [0, 2] }[event.key];
  if (!step) return;
  event.preventDefault();
  movePoint(point[0] + step[0] / 100, point[1] + step[1] / 100);
};

$("#sample").onclick = async () => {
  const fetched = ["a.jpg", "b.jpg"].map(async (name) => new File([await (await fetch(`viewer/${name}`)).blob()], name));
  await Promise.all(fetched).then((pair) => take("a", pair), fail);
};
$("#key-form").onsubmit = (event) => {
  event.preventDefault();
  $("#key-form").hidden = true;
  match();
};
$("#quality").onchange = $("#full-sphere").onchange = $("#partial").onchange = $("#retry").onclick = match;
$("#show-matches").onchange = drawAllMatches;
$(".tabs").onchange = drawMap;
$("#fade").oninput = () => ($("#over").style.opacity = $("#fade").value / 100);
$("#copy").onclick = () => {
  getSelection().selectAllChildren($("#curl")); // the clipboard needs HTTPS or localhost
  navigator.clipboard?.writeText($("#curl").textContent);
};
