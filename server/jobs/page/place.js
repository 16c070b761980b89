// The page for a whole place: upload, watch, correct and download. The job's id is in the address.
import { Refusal } from "./client.js";
import { $, make, offer } from "./elements.js";
import { amend, droppedFiles, formOf, remember, remembered, send } from "./jobs.js";
import { showLinks } from "./link-editor.js";
import { showPlan } from "./plan-editor.js";

const POLL = 700, MOST_UNDOS = 50, HOLDING = ["used", "probable", "unverified"];
let id = "", timer = 0, watching = 0, corrections = null, saving = Promise.resolve();

function say(state, headline, detail = "", progress) {
  $("#status").dataset.state = state;
  $("#headline").textContent = headline;
  $("#detail").textContent = detail;
  Object.assign($("#progress"), { hidden: progress === undefined, value: progress ?? 0 });
  $("#retry").hidden = $("#cancel").hidden = true;
  for (const link of [$("#download"), $("#print")]) link.ariaDisabled = state === "waiting";
}

// Runs `work`, and on a failure says why and offers to run it again.
async function attempt(work) {
  try {
    await work();
  } catch (error) {
    const headline = { 401: "This server needs an API key.", 404: "This place is gone.", 500: "The server failed.", 503: "The server is busy." }[error.code];
    say("error", headline ?? (error instanceof Refusal ? "That was refused." : "The server could not be reached."), error.code === 401 ? "Enter it above." : error.message);
    Object.assign($("#retry"), { hidden: [404, 409, 413, 415, 422].includes(error.code), onclick: () => attempt(work) });
    $("#key-form").hidden = error.code !== 401;
  }
}

// Undoing puts earlier corrections back whole, so it goes no further back than a change made elsewhere.
function history(job, tag) {
  const { undo = [], tag: saved = tag } = remembered()[job] ?? {};
  return saved === tag ? undo : [];
}

function save(change, keep) {
  const job = id;
  const work = async () => {
    const { before, oldTag, tag } = await amend(job, change);
    remember(job, { tag, undo: keep(history(job, oldTag), before) });
    if (job === id) watch();
  };
  saving = saving.then(() => attempt(work));
}

function correct(change) {
  say("waiting", "Saving…");
  save(change, (stack, before) => [...stack, before].slice(-MOST_UNDOS));
}

function showNames(plan, names) {
  const inputs = [...plan.floors, ...plan.unplaced].flatMap((floor) => floor.rooms).map(({ name, views }) => {
    const onchange = ({ target }) =>
      correct((now) => {
        for (const view of views) delete now.names[view];
        if (target.value.trim()) now.names[views[0]] = target.value.trim();
      });
    return make("input", { type: "text", value: name, maxLength: 200, ariaLabel: `Name of the room of ${views[0]}`, onchange });
  });
  if (!$("#rooms").contains(document.activeElement) || document.activeElement.value === document.activeElement.dataset.kept) $("#rooms").replaceChildren(...inputs);
  offer($("#opening"), names, corrections.opening_view ?? plan.floors[0]?.views[0]);
  $("#units").value = corrections.units;
}

async function showResult(job, isCurrent) {
  const files = job.files.slice(1), read = (name) => send("GET", `/${id}/${name}`), report = job.report ?? (await read("report.json"));
  const hasPlan = !report.written.length || report.written.includes("plan.json");
  const [plan, { edges }, saved] = await Promise.all([hasPlan ? read("plan.json") : { floors: [], unplaced: [] }, read("view_graph.json"), read("corrections")]);
  if (!isCurrent()) return;
  corrections = saved;
  const placed = report.groups.flat(), names = job.pictures.filter((name) => placed.includes(name) || report.unregistered.includes(name));
  const tour = `${files}tour/index.html?${job.revision}`, links = edges.filter(({ state }) => HOLDING.includes(state));
  const look = (name) => $("#tour").contentWindow.location.replace(`${new URL(tour, location)}#${new URLSearchParams({ view: name })}`);
  const result = { report, plan, edges, links, names, files, corrections, correct, look };
  $("#result").hidden = $("#actions").hidden = $("#download").hidden = false;
  $("#tour").contentWindow.location.replace(new URL(tour, location));
  $("#download").href = `${files}result.zip`;
  Object.assign($("#print"), { href: `${files}plan.svg`, hidden: !plan.floors.length });
  $("#undo").disabled = !remembered()[id]?.undo.length;
  showPlan(result);
  showLinks(result);
  showNames(plan, names);
  const notes = [...Object.entries(report.skipped).map(([name, reason]) => `Skipped ${name}: ${reason}`), ...report.notes];
  $("#notes").replaceChildren(...notes.map((textContent) => make("li", { textContent })));
  const parts = report.groups.length + report.unregistered.length, doubts = links.filter(({ state }) => state === "probable").length;
  const headline = parts === 1 ? `All ${report.images} panoramas are placed, in one piece.` : `${placed.length} of ${report.images} panoramas are placed, and the place is in ${parts} parts.`;
  const checks = doubts ? `${doubts} link${doubts > 1 ? "s are" : " is"} not proven: check the dashed lines. ` : "";
  say(parts === 1 && !doubts ? "ok" : "doubtful", headline, `${parts > 1 ? "Join them below. " : ""}${checks}It is kept until ${new Date(1000 * job.expires).toLocaleString()}.`);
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
    say("error", job.state === "failed" ? "It could not be reconstructed." : "It was cancelled.", `${job.error ?? ""} ${shown}`.trim());
    Object.assign($("#retry"), { hidden: false, onclick: () => save(() => {}, (stack) => stack) });
    $("#actions").hidden = false;
  });
}

function upload(files, height = $("#height").value) {
  const body = formOf(files), adding = id;
  if (!files.length) return;
  if (!adding && height) body.append("camera_height", height);
  attempt(async () => {
    say("waiting", "Uploading…", "Keep this tab open.", 0);
    const job = await send("POST", adding && `/${adding}/images`, body, (share) => ($("#progress").value = share));
    if (adding) watch();
    else location.hash = job.id;
  });
}

function open() {
  id = /^#[0-9a-f]{32}$/.test(location.hash) ? location.hash.slice(1) : "";
  [corrections, watching] = [null, watching + 1];
  clearTimeout(timer);
  $("#start").hidden = Boolean(id);
  $("#result").hidden = $("#actions").hidden = true;
  if (id) return watch();
  say("empty", "Give it the panoramas of one place.", "The server keeps them until you delete them, or until they expire.");
  const earlier = Object.entries(remembered()).reverse();
  $("#recent").hidden = !earlier.length;
  $("#recent ul").replaceChildren(...earlier.map(([each, { made, count }]) => make("li", {}, make("a", { href: `#${each}`, textContent: `${new Date(made).toLocaleString()}, ${count} pictures` }))));
}

for (const input of [$("#files"), $("#folder"), $("#more")]) {
  input.onchange = () => {
    upload([...input.files]);
    input.value = "";
  };
}
document.ondragover = (event) => event.preventDefault();
document.ondrop = (event) => {
  event.preventDefault();
  droppedFiles(event.dataTransfer).then(upload, (error) => say("error", "That folder could not be read.", error.message));
};
$("#sample").onclick = () =>
  attempt(async () => {
    const { pictures, camera_height: height } = await (await fetch("viewer/sample/shoot")).json();
    upload(await Promise.all(pictures.map(async (name) => new File([await (await fetch(`viewer/${name}`)).blob()], name))), height);
  });
$("#key-form").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("key", $("#key").value.trim());
  $("#key-form").hidden = true;
  $("#retry").click();
};
$("#rooms").addEventListener("change", ({ target }) => (target.dataset.kept = target.value));
$("#rooms").addEventListener("focusin", ({ target }) => (target.dataset.kept = target.value));
$("#opening").onchange = ({ target: { value } }) => correct((now) => (now.opening_view = value));
$("#units").onchange = ({ target: { value } }) => correct((now) => (now.units = value));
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
onhashchange = open;
open();
