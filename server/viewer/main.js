// The page's state and events. Text from users and from the server is only ever set as textContent.
import { Refusal, curlLine, denseOf, post, previewOf, timingsOf } from "./client.js";
import { certaintyMap, drawLens, drawMatches, drawPose, show, throughChart, warped } from "./drawing.js";
import { WHOLE, pinhole, poseInWords, toRay, toUv, transfer, transferBack, turn } from "./sphere.js";

const $ = (selector) => document.querySelector(selector);
const part = (side, selector) => $(`#side-${side} ${selector}`);
const DOWN = [0, 1, 0];
const WARNINGS = {
  doubtful_pose: "The pose is more likely wrong than right. The two may only look alike, or share too little: check the matches, or add a panorama between them.",
  fixed_region: "Something that moves with the camera, such as a vehicle, a tripod or a logo, was left out.",
  open_direction: "The photograph's narrow view leaves the direction of the step open. Give its field of view, or take it wider, with both near and far things in it.",
  open_seam: "A picture's left and right edges do not meet, so it may not be a whole panorama. If it is an ordinary photograph, say so.",
};
const OUR_WORDS = [
  [/set full_sphere/g, "tick “Full sphere”"],
  [/set partial to no_sky \(or no_ground, or centred\)/g, "choose what it lacks under “Lacks”"],
  [/set photo_a or photo_b to match it[^.]*/g, "tick its box under “Ordinary photo”"],
  [/\bfov_([ab])\b/g, (_, side) => `${side.toUpperCase()}’s field of view`],
];
const files = {}, bitmaps = {}; // each bitmap is a promise, of null if the browser cannot decode the file
let shown = null, pending = new AbortController(), point = [0, 0], pointedIn = "a", isHeld = false, frame = 0;

function say(state, headline, detail = "") {
  $("#status").dataset.state = state;
  $("#headline").textContent = headline;
  $("#detail").textContent = detail;
  $("#retry").hidden = state !== "error";
  $("#verdict").hidden = !["ok", "rotation_only", "doubtful"].includes(state);
  $("#verdict").textContent = state === "doubtful" ? "They may match." : "They match.";
}

const note = (text) => Object.assign($("#note"), { hidden: !text, textContent: text });

// The server names its parts and fields. Here they are files and boxes.
function inOurWords(message) {
  const worded = OUR_WORDS.reduce((text, [theirs, ours]) => text.replace(theirs, ours), message);
  return worded.replace(/\bimage_([ab])\b/g, (_, side) => files[side]?.name ?? side.toUpperCase());
}

function fail(error) {
  if (error.name === "AbortError") return;
  if (error.code === 401) {
    $("#key-form").hidden = false;
    $("#key").focus();
    return say("error", "This server needs an API key.", $("#key").value ? "That key was not accepted." : "Enter it above.");
  }
  if (error instanceof Refusal) say("error", error.code === 503 ? "The server is busy." : error.code >= 500 ? "The server failed." : "The pair was refused.", inOurWords(error.message));
  else say("error", "The server could not be reached.", error.message);
}

// As large as the frame allows, in its own proportions.
function paint(side, bitmap) {
  const canvas = part(side, ".picture"), { width, height } = canvas, context = canvas.getContext("2d", { willReadFrequently: true });
  const scale = Math.min(width / bitmap.width, height / bitmap.height), size = [scale * bitmap.width, scale * bitmap.height];
  context.clearRect(0, 0, width, height);
  context.imageSmoothingQuality = "high";
  context.drawImage(bitmap, (width - size[0]) / 2, (height - size[1]) / 2, ...size);
  part(side, ".hint").hidden = true;
  return context.getImageData(0, 0, width, height);
}

// A match's pixel and its ray give the photograph's centre, and so its shape.
function shapeOf(result, side) {
  const [ray] = result[`rays_${side}`], [pixel] = result[`pixels_${side}`], half = Math.tan((result[`fov_${side}`] * Math.PI) / 360);
  if (!ray) return 4 / 3;
  const centre = pixel[0] / (1 + ray[0] / ray[2] / half);
  return centre / (pixel[1] - ((centre / half) * ray[1]) / ray[2]) || 4 / 3;
}

// Shows one side, and gives its pixels over the sphere and its chart.
function showSide(side, result, preview, own) {
  const picture = paint(side, preview), degrees = result[`fov_${side}`];
  if (!degrees) return { picture, chart: WHOLE };
  const shape = own ? own.width / own.height : shapeOf(result, side), chart = pinhole(shape, degrees);
  if (degrees > 140 || shape > 2.4) return { picture, chart: WHOLE }; // a sweep
  if (own) paint(side, own);
  else show(part(side, ".picture"), throughChart(picture, chart));
  const estimate = `${result.rotation ? "Estimated" : "Guessed"} at ${degrees.toFixed(0)}°. Give it if you know it.`;
  $(`#field-${side} span`).textContent = $(`#fov-${side}`).value ? "" : estimate;
  return { picture, chart };
}

function clearResult() {
  [shown, isHeld, pointedIn] = [null, false, "a"];
  for (const element of document.querySelectorAll(".result, .cursor, #exports, #warnings, #download-error")) element.hidden = true;
  for (const side of "ab") {
    $(`#field-${side}`).hidden = !$(`#photo-${side}`).checked;
    $(`#field-${side} span`).textContent = "";
  }
  drawAllMatches();
}

function drawAllMatches() {
  for (const side of "ab") {
    drawMatches(part(side, ".marks"), shown && $("#show-matches").checked ? shown.result[`rays_${side}`] : [], shown?.result, shown?.charts[side]);
  }
}

function drawMap() {
  const certainty = $("[name=map]:checked").value === "certainty";
  show($("#under"), shown.pictures.a);
  show($("#over"), certainty ? certaintyMap(shown.dense) : warped(shown.pictures.b, shown.dense));
  $("#under").style.scale = $("#over").style.scale = shown.charts.a.zoom;
  $("#fade-end").textContent = certainty ? "map" : "B";
  $("#legend").classList.toggle("ramp", certainty);
  $("#legend").textContent = certainty ? "Dark: hidden in B, or too plain to match. Yellow: surely matched." : "B's pixels, moved to where A has them. Dim parts are unsure.";
}

function drawPoint() {
  if (!shown) return;
  const { charts, dense } = shown, pointed = charts[pointedIn].toRay(...point);
  const back = pointedIn === "b" && transferBack(dense, ...toUv(pointed)), inA = back ? back.point : toUv(pointed);
  const found = transfer(dense, ...inA), sure = back && !back.isNear ? 0 : found.sure, ray = back ? pointed : found.ray;
  for (const [side, [u, v]] of [["a", charts.a.toPlace(toRay(...inA))], ["b", charts.b.toPlace(ray)]]) {
    const cursor = part(side, ".cursor");
    Object.assign(cursor.style, { left: `${(u + 1) * 50}%`, top: `${(v + 1) * 50}%` });
    cursor.hidden = false;
    cursor.classList.toggle("unsure", side !== pointedIn && sure < 0.3);
  }
  const doubt = sure < 0.3 ? `, hidden or plain in ${back ? "A" : "B"}` : "";
  $("#reading").textContent = `certainty ${sure.toFixed(2)}${doubt} · ${isHeld ? "held; click again to let go" : "point at A or B; click to hold"}`;
  drawLens($("#lens-a"), shown.pictures.a, toRay(...inA), DOWN);
  drawLens($("#lens-b"), shown.pictures.b, ray, turn(shown.result.rotation, DOWN));
}

function movePoint(side, u, v) {
  [pointedIn, point] = [side, [((u + 3) % 2) - 1, Math.max(-0.999, Math.min(0.999, v))]];
  cancelAnimationFrame(frame);
  frame = requestAnimationFrame(drawPoint);
}

function present(request, result, { a, b }, timings) {
  const total = timings.reduce((sum, [, ms]) => sum + ms, 0), score = `score ${result.score.toFixed(2)}`;
  const stages = timings.filter(([, ms]) => ms >= 1).map(([name, ms]) => `${name} ${Math.round(ms)}`);
  $("#timings").textContent = `${Math.round(total)} ms on the server: ${stages.join(" · ")}`;
  $("#curl").textContent = curlLine(request);
  $("#download").onclick = () => download(request, pending.signal);
  $("#exports").hidden = false;
  $("#warnings").replaceChildren(...result.warnings.map((name) => Object.assign(document.createElement("li"), { textContent: WARNINGS[name] ?? name })));
  $("#warnings").hidden = !result.warnings.length;
  if (result.status === "no_overlap") {
    return say("no_overlap", "These two do not seem to show the same place.", `No pose and no matches (${score}). Try panoramas taken closer together.`);
  }
  shown = { result, pictures: { a: a.picture, b: b.picture }, charts: { a: a.chart, b: b.chart }, dense: denseOf(result) };
  for (const element of document.querySelectorAll(".result")) element.hidden = false;
  drawAllMatches();
  drawMap();
  drawPose($("#pose"), result);
  const nearHorizon = result.rays_a.find((ray, index) => Math.abs(ray[1]) < 0.25 && ray[2] > 0.5 && result.confidence[index] > 0.9);
  point = nearHorizon ? a.chart.toPlace(nearHorizon) : [0, 0];
  drawPoint();
  const inliers = result.inliers.filter(Boolean).length;
  const state = result.warnings.includes("doubtful_pose") ? "doubtful" : result.status, chance = `pose confidence ${result.pose_confidence.toFixed(2)}`;
  say(state, poseInWords(result), `${inliers} of ${result.inliers.length} matches agree · ${score} · ${chance}`);
}

async function match() {
  pending.abort();
  const { signal } = (pending = new AbortController());
  clearResult();
  if (!files.a || !files.b) return say("empty", files.a || files.b ? `Now add panorama ${files.a ? "B" : "A"}.` : "Drop two panoramas below, or try the sample.");
  say("waiting", "Matching…");
  const fields = { ...($("#quality").value === "fast" && { quality: "fast" }), ...($("#full-sphere").checked && { full_sphere: true }) };
  if ($("#partial").value) fields.partial = $("#partial").value;
  const decoded = await Promise.all([bitmaps.a, bitmaps.b]); // which settles the boxes
  if (signal.aborted) return;
  clearResult();
  for (const side of [..."ab"].filter((side) => $(`#photo-${side}`).checked)) {
    fields[`photo_${side}`] = true;
    if ($(`#fov-${side}`).value) fields[`fov_${side}`] = $(`#fov-${side}`).value;
  }
  const request = { files: { ...files }, fields, key: $("#key").value.trim() };
  try {
    // The server's previews are placed on the sphere, and exist for formats that browsers cannot show.
    const response = await post(request, { previews: true }, signal), result = await response.json();
    const previews = await Promise.all([..."ab"].map((side) => createImageBitmap(previewOf(result[`preview_${side}`]))));
    if (signal.aborted) return;
    const [a, b] = [..."ab"].map((side, at) => showSide(side, result, previews[at], decoded[at]));
    present(request, result, { a, b }, timingsOf(response));
  } catch (error) {
    fail(error);
  }
}

// The server keeps nothing, so the pair is matched again. The result that is shown stays, whatever happens.
async function download(request, signal) {
  const button = $("#download"), label = button.textContent;
  Object.assign(button, { disabled: true, textContent: "Preparing…" });
  $("#download-error").hidden = true;
  try {
    const href = URL.createObjectURL(await (await post(request, { format: "npz" }, signal)).blob());
    Object.assign(document.createElement("a"), { href, download: "match.npz" }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  } catch (error) {
    if (signal.aborted) note("The download was stopped, since the pair has changed.");
    else Object.assign($("#download-error"), { hidden: false, textContent: `The download failed. ${inOurWords(error.message)}` });
  }
  Object.assign(button, { disabled: false, textContent: label });
}

async function decode(file) {
  const whole = await createImageBitmap(file).catch(() => null);
  const size = whole && { resizeWidth: Math.ceil(whole.width * Math.min(1, 1536 / whole.width, 1536 / whole.height)), resizeQuality: "high" };
  const bitmap = whole && (await createImageBitmap(whole, size));
  whole?.close();
  return bitmap;
}

// A tick that was meant for the last picture stays only if the new one has a photograph's shape too.
function choose(side, file, isPanorama) {
  const box = $(`#photo-${side}`), isStale = box.checked && side in files;
  if (side in files) $(`#fov-${side}`).value = "";
  if (isPanorama) box.checked = false;
  files[side] = file;
  part(side, ".name").textContent = file.name;
  part(side, ".picture").width += 0; // clears it
  Object.assign(part(side, ".hint"), { hidden: false, textContent: "No preview yet" });
  bitmaps[side] = decode(file).then((bitmap) => {
    if (files[side] !== file) return null;
    if (isStale && !(bitmap && bitmap.width < 1.9 * bitmap.height)) $(`#field-${side}`).hidden = !(box.checked = false);
    if (bitmap) paint(side, bitmap);
    return bitmap;
  });
}

function take(side, [first, second, ...rest], arePanoramas = false) {
  if (!first) return;
  note(rest.length ? `Only the first two of the ${2 + rest.length} files are matched. For more, choose “A whole place”.` : "");
  choose(second ? "a" : side, first, arePanoramas);
  if (second) choose("b", second, arePanoramas);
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

for (const side of "ab") {
  const marks = part(side, ".marks");
  const placeOf = (event, box = marks.getBoundingClientRect()) => [(2 * (event.clientX - box.left)) / box.width - 1, (2 * (event.clientY - box.top)) / box.height - 1];
  marks.onpointermove = (event) => (!isHeld || event.buttons) && movePoint(side, ...placeOf(event));
  marks.onpointerdown = (event) => {
    const [u, v] = placeOf(event);
    isHeld = !(isHeld && side === pointedIn && Math.hypot(u - point[0], (v - point[1]) / 2) < 0.04);
    movePoint(side, u, v);
  };
  marks.onkeydown = (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -2], ArrowDown: [0, 2] }[event.key];
    if (!step) return;
    event.preventDefault();
    movePoint(side, point[0] + step[0] / 100, point[1] + step[1] / 100);
  };
}

$("#sample").onclick = async () => {
  const fetched = ["a.jpg", "b.jpg"].map(async (name) => new File([await (await fetch(`viewer/${name}`)).blob()], name));
  await Promise.all(fetched).then((pair) => take("a", pair, true), fail);
};
$("#key-form").onsubmit = (event) => {
  event.preventDefault();
  $("#key-form").hidden = true;
  match();
};
$("#quality").onchange = $("#full-sphere").onchange = $("#partial").onchange = $("#photo-a").onchange = $("#photo-b").onchange = $("#fov-a").onchange = $("#fov-b").onchange = $("#retry").onclick = match;
$("#show-matches").onchange = drawAllMatches;
$(".tabs").onchange = drawMap;
$("#fade").oninput = () => ($("#over").style.opacity = $("#fade").value / 100);
$("#copy").onclick = () => {
  getSelection().selectAllChildren($("#curl")); // the clipboard needs HTTPS or localhost
  navigator.clipboard?.writeText($("#curl").textContent);
};
