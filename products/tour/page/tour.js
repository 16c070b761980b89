// The cube is six pictures in CSS, since a page opened from a disk may not give its pictures to WebGL.
const { stops, sheets, first } = JSON.parse(document.getElementById("tour").textContent);
const $ = (id) => document.getElementById(id);
const [stage, cubes, steps, sheet, cone, map] = ["stage", "cubes", "steps", "sheet", "cone", "map"].map($);
const FACES = ["", "rotateY(-90deg)", "rotateY(180deg)", "rotateY(90deg)", "rotateX(-90deg)", "rotateX(90deg)"];
const RADIANS = Math.PI / 180;
const STEEPEST = -35; // a nearer step would lie under the feet, where it has no direction
const DRAG_PIXELS = 6, PATIENCE = 400, GIVE_UP = 30_000;
const still = matchMedia("(prefers-reduced-motion: reduce)").matches;
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
const view = { stop: -1, yaw: 0, pitch: -10, fov: 100 };
const focal = () => Math.max(innerWidth, innerHeight) / 2 / Math.tan((view.fov / 2) * RADIANS);
const offCentre = (step) => Math.abs(((((step.yaw - view.yaw) % 360) + 540) % 360) - 180);

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function nearest(elements, { clientX, clientY }) {
  const away = (element) => {
    const box = element.getBoundingClientRect();
    return Math.hypot(box.x + box.width / 2 - clientX, box.y + box.height / 2 - clientY);
  };
  return [...elements].filter((element) => !element.hidden).sort((a, b) => away(a) - away(b))[0];
}

function placeStep(button, step) {
  const [across, up, tilt] = [step.yaw - view.yaw, Math.max(step.pitch, STEEPEST), view.pitch].map((degrees) => degrees * RADIANS);
  const [x, y, z] = [Math.cos(up) * Math.sin(across), Math.sin(up), Math.cos(up) * Math.cos(across)];
  const ahead = Math.max(z * Math.cos(tilt) + y * Math.sin(tilt), 0.01), edge = innerHeight / 2 - 80;
  let [left, top] = [x, z * Math.sin(tilt) - y * Math.cos(tilt)].map((part) => (focal() * part) / ahead);
  // A step under the frame is shown on its edge, at its own bearing.
  if (top > edge) [left, top] = [Math.tan(across) * Math.max(focal() * Math.cos(tilt) + edge * Math.sin(tilt), focal() / 2), edge];
  button.hidden = offCentre(step) > 85 || Math.abs(left) > innerWidth / 2 + 20 || top < -innerHeight / 2;
  button.style.translate = `${innerWidth / 2 + left}px ${innerHeight / 2 + top}px`;
  button.style.setProperty("--size", `${clamp(0.25 * focal() * Math.abs(y), 40, 96)}px`);
  button.style.setProperty("--squash", clamp(Math.abs(y), 0.35, 0.5));
}

const address = () => `#${new URLSearchParams({ view: stops[view.stop].id, yaw: Math.round(view.yaw % 360), pitch: Math.round(view.pitch) })}`;
let noting = 0;

function draw() {
  if (view.stop < 0) return;
  view.pitch = clamp(view.pitch, -89, 89);
  view.fov = clamp(view.fov, 35, 115);
  stage.style.setProperty("--focal", `${focal()}px`);
  const eye = `translateZ(${focal()}px) rotateX(${view.pitch}deg) rotateY(${view.yaw}deg)`, stop = stops[view.stop];
  for (const room of cubes.children) {
    [...room.children].forEach((face, at) => (face.style.transform = `${eye} ${FACES[at]} translateZ(-512px)`));
  }
  [...steps.children].forEach((button, at) => placeStep(button, stop.steps[at]));
  cone.style.rotate = `${view.yaw - (sheets[stop.sheet]?.yaw ?? 0)}deg`;
  cone.style.setProperty("--fan", `${(2 * Math.atan(innerWidth / 2 / focal())) / RADIANS}deg`);
  Object.assign(stage.dataset, view);
  clearTimeout(noting);
  noting = setTimeout(() => wanted === view.stop && history.replaceState(null, "", address()), 150);
}

function pin(element, [x, y]) {
  Object.assign(element.style, { left: `${100 * x}%`, top: `${100 * y}%` });
}

const dots = stops.map((stop, at) => add($("dots"), "button", { className: "dot", title: stop.name, onclick: () => go(at) }));
const tabs = sheets.map(({ title }, at) => add($("tabs"), "button", { textContent: title, onclick: () => showSheet(at) }));
stops.forEach((stop, at) => {
  add($("stops"), "option", { textContent: stop.plan ? stop.name : `${stop.name} (not on the plan)` });
  if (stop.plan) pin(dots[at], stop.plan);
});
$("tabs").hidden = sheets.length < 2;
map.hidden = !sheets.length;

function showSheet(number) {
  if (!sheets.length) return;
  sheet.firstChild.src = sheets[number].picture;
  dots.forEach((dot, at) => (dot.hidden = stops[at].sheet !== number));
  tabs.forEach((tab, at) => tab.setAttribute("aria-pressed", at === number));
  cone.hidden = stops[view.stop]?.sheet !== number;
}

function tell(text, retry) {
  $("notice").hidden = !text;
  $("news").textContent = text;
  Object.assign($("retry"), { hidden: !retry, onclick: retry });
}

function arrive(at, room) {
  const stop = stops[(view.stop = at)], before = [...cubes.children], hadFocus = steps.contains(document.activeElement);
  cubes.append(room);
  room.animate({ opacity: [0, 1] }, still ? 0 : 350).onfinish = () => before.forEach((old) => old.remove());
  steps.replaceChildren();
  for (const step of stop.steps) {
    const button = add(steps, "button", { className: "step", value: step.to });
    add(button, "i");
    add(button, "span", { textContent: stops[step.to].name });
  }
  if (hadFocus) stage.focus();
  document.title = $("name").textContent = stop.name;
  $("count").textContent = `${at + 1} of ${stops.length}`;
  dots.forEach((dot, number) => dot.setAttribute("aria-current", number === at));
  if (stop.plan) pin(cone, stop.plan);
  showSheet(stop.sheet ?? 0);
}

// The old view stays until the new one has loaded whole. A `direction` comes from the address, which is then right already.
let wanted = -1, turn = 0;
async function go(at, direction) {
  const stop = stops[(wanted = at)], mine = ++turn, room = Object.assign(document.createElement("div"), { className: "room" });
  const faces = stop.faces.map((src) => add(room, "img", { src, alt: "" }));
  const slow = setTimeout(() => mine === turn && tell(`Loading ${stop.name}…`), PATIENCE);
  const loading = Promise.all(faces.map((face) => new Promise((done, fail) => Object.assign(face, { onload: done, onerror: fail }))));
  const loaded = await Promise.race([loading.then(() => true, () => false), new Promise((done) => setTimeout(done, GIVE_UP))]);
  if (loaded) await Promise.allSettled(faces.map((face) => face.decode()));
  clearTimeout(slow);
  if (mine !== turn) return;
  if (loaded) {
    const isStep = !direction && at !== view.stop;
    if (isStep && view.stop >= 0) history.replaceState(null, "", address());
    Object.assign(view, direction);
    arrive(at, room);
    if (isStep) history.pushState(null, "", address());
  }
  tell(loaded ? "" : `${stop.name} could not be loaded.`, !loaded && (() => go(at, direction)));
  $("stops").selectedIndex = wanted = view.stop;
  draw();
}

// "#3" is how earlier tours named their third view.
function follow() {
  const asked = new URLSearchParams(location.hash.slice(1)), named = stops.findIndex((stop) => stop.id === asked.get("view"));
  const at = named >= 0 ? named : /^#\d+$/.test(location.hash) ? clamp(Number(location.hash.slice(1)), 1, stops.length) - 1 : first;
  const angle = (name, usual) => (Number.isFinite(parseFloat(asked.get(name))) ? parseFloat(asked.get(name)) : usual);
  go(at, { yaw: angle("yaw", stops[at].steps[0]?.yaw ?? 0), pitch: angle("pitch", -10) });
}

const fingers = new Map();
let dragged = 0;
const spread = () => {
  const [a, b] = fingers.values();
  return Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY) || 1;
};
stage.onpointerdown = (event) => {
  $("hint").hidden = true;
  dragged = 0;
  fingers.set(event.pointerId, event);
};
onpointerup = onpointercancel = (event) => fingers.delete(event.pointerId);
stage.onpointermove = (event) => {
  const last = fingers.get(event.pointerId);
  if (!last) return;
  const before = fingers.size === 2 && spread(), [right, down] = [event.clientX - last.clientX, event.clientY - last.clientY];
  // Capturing it at once would take the click from a ring.
  if ((dragged += Math.hypot(right, down)) > DRAG_PIXELS) stage.setPointerCapture(event.pointerId);
  fingers.set(event.pointerId, event);
  if (before) view.fov *= before / spread();
  view.yaw -= right / focal() / RADIANS / fingers.size;
  view.pitch += down / focal() / RADIANS / fingers.size;
  draw();
};
steps.onclick = (event) => {
  if (!event.detail) return go(Number(event.target.closest("button").value));
  if (dragged <= DRAG_PIXELS) go(Number((event.target.matches("span") ? event.target.parentNode : nearest(steps.children, event)).value));
};
sheet.onclick = (event) => event.detail && nearest(dots, event)?.onclick();
stage.onwheel = (event) => {
  event.preventDefault();
  view.fov += 4 * Math.sign(event.deltaY);
  draw();
};
onkeydown = ({ key, target, altKey }) => {
  if (view.stop < 0 || altKey || target.closest("select")) return;
  view.yaw += { ArrowLeft: -10, ArrowRight: 10 }[key] ?? 0;
  view.pitch += { ArrowDown: -10, ArrowUp: 10 }[key] ?? 0;
  view.fov += { "+": -8, "-": 8 }[key] ?? 0;
  const [ahead] = stops[view.stop].steps.filter((step) => offCentre(step) < 60).sort((a, b) => offCentre(a) - offCentre(b));
  if (key === "Enter" && ahead && !target.closest("button")) go(ahead.to);
  draw();
};
$("stops").onchange = ({ target }) => go(target.selectedIndex);
$("grow").onclick = ({ target }) => target.setAttribute("aria-pressed", map.classList.toggle("large"));
onresize = draw;
onpopstate = follow;
follow();
