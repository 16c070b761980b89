// The page for a whole place: upload, watch, correct and download. The job's id is in the address.
import { Refusal } from "./client.js";
import { $, make, offer } from "./elements.js";
import { amend, droppedFiles, formOf, remember, remembered, send } from "./jobs.js";
import { showLinks } from "./link-editor.js";
import { showNames } from "./name-editor.js";
import { showPlan } from "./plan-editor.js";

const POLL = 700, MOST_UNDOS = 50, HOLDING = ["used", "probable", "unverified"], FINAL = [404, 409, 413, 415, 422];
const count = (number, one, many) => `${number} ${number === 1 ? one : many}`;
const NOT_PANORAMAS = "These are not 360° panoramas, which are twice as wide as they are high. Export them from the camera's app as 360° photos, and start again.";
let id = "", timer = 0, watching = 0, saving = Promise.resolve(), isUploading = false;
const unsaved = []; // changes that the server has not taken yet, the oldest first

function say(state, headline, detail = "", progress) {
  $("#status").dataset.state = state;
  $("#headline").textContent = headline;
  $("#detail").textContent = detail;
  Object.assign($("#progress"), { hidden: progress === undefined, value: progress ?? 0 });
  $("#retry").hidden = $("#cancel").hidden = true;
  $("#again").hidden = !(state === "error" && location.hash && $("#result").hidden);
  for (const link of [$("#download"), $("#print")]) link.ariaDisabled = state === "waiting";
}

// Runs `work`, and on a failure says why and offers to run it again.
async function attempt(work) {
  try {
    await work();
  } catch (error) {
    const headline = { 401: "This server needs an API key.", 404: "This place is gone.", 500: "The server failed.", 503: "The server is busy." }[error.code];
    say("error", headline ?? (error instanceof Refusal ? "That was refused." : "The server could not be reached."), error.code === 401 ? "Enter it above." : error.message);
    Object.assign($("#retry"), { hidden: FINAL.includes(error.code), onclick: () => attempt(work) });
    $("#key-form").hidden = error.code !== 401;
  }
}

// Undoing puts earlier corrections back whole, so it goes no further back than a change made elsewhere.
function history(job, tag) {
  const { undo = [], tag: saved = tag } = remembered()[job] ?? {};
  return saved === tag ? undo : [];
}

// A change that could not be sent stays in line, and goes before the next. One that is refused leaves it.
async function sendUnsaved() {
  while (unsaved.length) {
    const [{ job, change, keep }] = unsaved;
    const { before, oldTag, tag } = await amend(job, change).catch((error) => {
      if (FINAL.includes(error.code)) unsaved.shift();
      else error.message += ` ${count(unsaved.length, "change is", "changes are")} not saved yet.`;
      throw error;
    });
    unsaved.shift();
    remember(job, { tag, undo: keep(history(job, oldTag), before) });
  }
  if (id) watch();
}

// One at a time, even if "Try again" is pressed meanwhile.
function sendInTurn() {
  const sent = saving.then(sendUnsaved);
  saving = sent.catch(() => {});
  return sent;
}

function save(change, keep) {
  unsaved.push({ job: id, change, keep });
  watching++; // a result that is on its way lacks this change
  attempt(sendInTurn);
}

function correct(change) {
  say("waiting", "Saving…");
  save(change, (stack, before) => [...stack, before].slice(-MOST_UNDOS));
}

// What needs a look, in the order of how much it matters.
function doubtsOf({ report, plan, links }) {
  const unproven = links.filter(({ state }) => state === "probable").length, overruled = report.overruled_links ?? [];
  return [
    plan.unapplied.length && `${count(plan.unapplied.length, "correction is", "corrections are")} not applied: see under the plan.`,
    overruled.length && `The pictures overrule your link from ${overruled[0].join(" to ")}. Cut the links that contradict it, or remove it.`,
    report.groups.length + report.unregistered.length > 1 && "Join them below.",
    unproven && `${count(unproven, "link is", "links are")} not proven: check the dashed lines.`,
    plan.floors.some((floor) => !floor.in_metres) && "The plan has no scale yet: measure a length that you know.",
  ].filter(Boolean);
}

function stepsOf({ scenes = {} }) {
  const pictureOf = (scene) => decodeURIComponent(scene.sccm?.picture ?? "");
  return Object.values(scenes).flatMap((scene) => scene.hotSpots.map(({ sceneId }) => ({ from: pictureOf(scene), to: pictureOf(scenes[sceneId]) })));
}

async function showResult(job, isCurrent) {
  const files = job.files.slice(1), read = (name) => send("GET", `/${id}/${name}`), report = job.report ?? (await read("report.json"));
  const has = (name) => !report.written.length || report.written.includes(name);
  const [stored, { edges }, corrections, scenes] = await Promise.all([has("plan.json") ? read("plan.json") : {}, read("view_graph.json"), read("corrections"), has("tour/") ? read("tour/pannellum.json") : {}]);
  if (!isCurrent()) return;
  const plan = { floors: [], unplaced: [], unapplied: [], ...stored };
  const placed = report.groups.flat(), names = job.pictures.filter((name) => placed.includes(name) || report.unregistered.includes(name));
  const tour = new URL(`${files}tour/index.html?${job.revision}`, location), links = edges.filter(({ state }) => HOLDING.includes(state));
  const look = (name) => {
    $("#tour").contentWindow.location.replace(`${tour}#${new URLSearchParams({ view: name })}`);
    $("#tour").scrollIntoView({ block: "nearest" });
  };
  const result = { report, plan, edges, links, steps: stepsOf(scenes), names, files, corrections, correct, look };
  $("#result").hidden = $("#actions").hidden = $("#download").hidden = false;
  const { pathname, hash } = $("#tour").contentWindow.location;
  $("#tour").contentWindow.location.replace(`${tour}${pathname === tour.pathname && names.includes(new URLSearchParams(hash.slice(1)).get("view")) ? hash : ""}`);
  $("#download").href = `${files}result.zip`;
  Object.assign($("#print"), { href: `${files}plan.${plan.version > 1 ? "pdf" : "svg"}`, hidden: !plan.floors.length });
  $("#undo").disabled = !remembered()[id]?.undo.length;
  showPlan(result);
  showLinks(result);
  showNames(result);
  const notes = [...Object.entries(report.skipped).map(([name, reason]) => `Skipped ${name}: ${reason}`), ...report.notes];
  $("#notes").replaceChildren(...notes.map((textContent) => make("li", { textContent })));
  const parts = report.groups.length + report.unregistered.length, doubts = doubtsOf(result);
  const headline = parts === 1 ? `All ${report.images} panoramas are placed, in one piece.` : `${placed.length} of ${report.images} panoramas are placed, and the place is in ${parts} parts.`;
  say(doubts.length ? "doubtful" : "ok", headline, [...doubts, `It is kept until ${new Date(1000 * job.expires).toLocaleString()}.`].join(" "));
}

function showProgress({ state, stage, progress, seconds_left: left }) {
  const time = !left ? "" : left > 90 ? `About ${Math.round(left / 60)} minutes left. ` : `About ${5 * Math.ceil(left / 5)} seconds left. `;
  say("waiting", stage === "Queued" ? "Waiting for its turn…" : `${stage}…`, `${time}You can close this tab and come back.`, state === "queued" ? 0 : progress);
  $("#cancel").hidden = false;
}

function watch() {
  const mine = ++watching, isCurrent = () => mine === watching;
  clearTimeout(timer);
  attempt(async () => {
    const job = await send("GET", `/${id}`).catch((error) => {
      if (error.code === 404) remember(id, null);
      else if (isCurrent() && error.code !== 401) timer = setTimeout(watch, 5 * POLL); // the server may be restarting
      throw error;
    });
    if (!isCurrent()) return;
    remember(id, { count: job.pictures.length });
    offer($("#picture"), job.pictures);
    if (job.state === "done") return showResult(job, isCurrent);
    if (["queued", "running"].includes(job.state)) {
      timer = setTimeout(watch, POLL);
      return showProgress(job);
    }
    if (job.has_result) await showResult(job, isCurrent);
    else $("#download").hidden = $("#print").hidden = true;
    if (!isCurrent()) return;
    const shown = job.has_result ? "This is the last finished result." : "";
    say("error", job.state === "failed" ? "It could not be reconstructed." : "It was cancelled.", `${/full_sphere|photo_a/.test(job.error) ? NOT_PANORAMAS : (job.error ?? "")} ${shown}`.trim());
    Object.assign($("#retry"), { hidden: !job.pictures.length, onclick: () => save(() => {}, (stack) => stack) });
    $("#actions").hidden = false;
  });
}

// `gather` gives the files, and the camera's height if it knows that.
function upload(gather) {
  const adding = id, field = $("#height");
  const work = async () => {
    const [files, known] = await gather(), body = formOf(files, adding), height = known ?? field.value * $("#height-unit").value;
    if (!adding && !known && !field.checkValidity()) throw new Refusal("The camera's height is that of its lens over the floor, such as 1.5 m. Mend it, or leave it empty.", 422);
    if (!adding && height) body.append("camera_height", height);
    say("waiting", "Uploading…", "Keep this tab open.", 0);
    const job = await send("POST", adding && `/${adding}/images`, body, (share) => ($("#progress").value = share));
    if (adding) watch();
    else location.hash = job.id;
  };
  attempt(async () => {
    if (isUploading) return;
    isUploading = true;
    await work().finally(() => (isUploading = false));
  });
}

function open() {
  id = /^#[0-9a-f]{32}$/.test(location.hash) ? location.hash.slice(1) : "";
  watching++;
  clearTimeout(timer);
  $("#start").hidden = Boolean(id);
  $("#result").hidden = $("#actions").hidden = true;
  if (id) return watch();
  if (location.hash.length > 1) say("error", "That address is not whole.", "Copy all of it, or choose one of your earlier places below.");
  else say("empty", "Give it the panoramas of one place.", "The server keeps them until you delete them, or until they expire.");
  const earlier = Object.entries(remembered()).reverse();
  $("#recent").hidden = !earlier.length;
  $("#recent ul").replaceChildren(...earlier.map(([each, { made, count }]) => make("li", {}, make("a", { href: `#${each}`, textContent: `${new Date(made).toLocaleString()}, ${count} pictures` }))));
}

for (const input of [$("#files"), $("#folder"), $("#more")]) {
  input.onchange = () => {
    const files = [...input.files];
    upload(() => [files]);
    input.value = "";
  };
}
document.ondragover = (event) => event.preventDefault();
document.ondrop = async (event) => {
  event.preventDefault();
  const files = await droppedFiles(event.dataTransfer).catch((error) => say("error", "That folder could not be read.", error.message));
  if (files && (!id || confirm(`Add ${count(files.length, "file", "files")} to this place? For another place, choose “A whole place” first.`))) upload(() => [files]);
};
$("#sample").onclick = () =>
  upload(async () => {
    const { pictures, camera_height: height } = await (await fetch("viewer/sample/shoot")).json();
    return [await Promise.all(pictures.map(async (name) => new File([await (await fetch(`viewer/${name}`)).blob()], name))), height];
  });
$("#key-form").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("key", $("#key").value.trim());
  $("#key-form").hidden = true;
  $("#retry").click();
};
$("#undo").onclick = () => {
  const job = id;
  const restore = (now, tag) => {
    const last = history(job, tag).at(-1);
    if (!last) throw new Refusal("The place has been corrected elsewhere since, and undoing would remove that.", 409);
    Object.assign(now, last);
  };
  say("waiting", "Undoing…");
  $("#undo").disabled = true;
  save(restore, (stack) => stack.slice(0, -1));
};
$("#remove").onclick = () => {
  const name = $("#picture").value;
  if (name && confirm(`Remove ${name}, with the links and corrections that name it?`)) attempt(() => send("DELETE", `/${id}/images/${encodeURIComponent(name)}`).then(watch));
};
$("#cancel").onclick = () => attempt(() => send("POST", `/${id}/cancel`).then(watch));
$("#delete").onclick = () =>
  confirm("Delete these pictures and their result from the server?") &&
  attempt(async () => {
    await send("DELETE", `/${id}`);
    remember(id, null);
    location.hash = "";
  });
onbeforeunload = (event) => void (unsaved.length && event.preventDefault());
onhashchange = open;
open();
