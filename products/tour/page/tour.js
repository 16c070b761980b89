// The cube is six pictures in CSS, since a page opened from a disk may not give its pictures to WebGL.
const { stops, sheets, first } = JSON.parse(document.getElementById("tour").textContent);
const $ = (id) => document.getElementById(id);
const [stage, cubes, steps, sheet, cone, map] = ["stage", "cubes", "steps", "sheet", "cone", "map"].map($);
const FACES = ["", "rotateY(-90deg)", "rotateY(180deg)", "rotateY(90deg)", "rotateX(-90deg)", "rotateX(90deg)"];
const RADIANS = Math.PI / 180;
const STEEPEST = -35; // a nearer step would lie under the feet, where it has no direction
const DRAG_PIXELS = 6, PATIENCE = 400, GIVE_UP = 30_000;
const DOTS_APART = 20, MOST_DOTS = 150; // pixels, and dots that are pushed apart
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

const address = () => `#${new URLSearchParams({ view: stops[view.stop].id, yaw: Math.round(view.yaw % 360), pitch: Math.round(view.pitch), fov: Math.round(view.fov) })}`;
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
for (const stop of stops) add($("stops"), "option", { textContent: stop.plan ? stop.name : `${stop.name} (not on the plan)` });
$("tabs").hidden = sheets.length < 2;
map.hidden = !sheets.length;

// Dots that are too close for a finger are pushed apart.
function pushApart(points, width, height) {
  for (let round = 0; round < 150; round++) {
    const moves = points.map((a) => {
      let right = 0, down = 0;
      for (const b of points) {
        if (a === b || Math.abs(a.x - b.x) >= DOTS_APART) continue;
        const x = a.x - b.x || Math.sign(a.at - b.at) / 10, y = a.y - b.y, push = Math.max(DOTS_APART / Math.hypot(x, y) - 1, 0);
        [right, down] = [right + push * x, down + push * y];
      }
      return [right / 5, down / 5];
    });
    points.forEach((a, n) => Object.assign(a, { x: clamp(a.x + moves[n][0], 8, width - 8), y: clamp(a.y + moves[n][1], 8, height - 8) }));
  }
}

// Where that would move them far, as along a walk, only some are shown. The large plan has room for more.
let shownSheet = 0, places = new Map(), laidOut = "";
function layOut(width, height) {
  const all = stops.flatMap(({ sheet, plan }, at) => (sheet === shownSheet && plan ? [{ at, x: plan[0] * width, y: plan[1] * height }] : []));
  for (let cell = 0.01; ; cell = Math.max(1.5 * cell, DOTS_APART / 3)) {
    const homes = [...new Map(all.map((it) => [`${Math.round(it.x / cell)} ${Math.round(it.y / cell)}`, it])).values()];
    if (homes.length > MOST_DOTS) continue;
    const points = homes.map((home) => ({ ...home }));
    pushApart(points, width, height);
    if (cell > 2 * DOTS_APART || points.every(({ x, y }, n) => Math.hypot(x - homes[n].x, y - homes[n].y) < 2 * DOTS_APART)) {
      return new Map(points.map(({ at, x, y }) => [at, [x / width, y / height]]));
    }
  }
}

function placeDots() {
  const { width, height } = sheet.getBoundingClientRect(), key = [shownSheet, width, height].join();
  if (key !== laidOut) [laidOut, places] = [key, width && height ? layOut(width, height) : new Map()];
  dots.forEach((dot, at) => {
    const place = places.get(at) ?? (at === view.stop && stops[at].sheet === shownSheet && stops[at].plan);
    dot.hidden = !place;
    if (place) for (const element of at === view.stop ? [dot, cone] : [dot]) pin(element, place);
  });
}

function showSheet(number) {
  if (!sheets.length) return;
  sheet.firstChild.src = sheets[(shownSheet = number)].picture;
  tabs.forEach((tab, at) => tab.setAttribute("aria-pressed", at === number));
  cone.hidden = stops[view.stop]?.sheet !== number;
  placeDots();
}

function isInside(outline, x, y) {
  const crossed = outline.filter(([ax, ay], at) => {
    const [bx, by] = outline.at(at - 1);
    return ay > y !== by > y && x < ax + ((bx - ax) * (y - ay)) / (by - ay);
  });
  return crossed.length % 2 === 1;
}

// The dot that was hit, or else the nearest view of the room that was, or else the nearest of all.
function stopAt({ clientX, clientY }) {
  const { left, top, width, height } = sheet.getBoundingClientRect(), [x, y] = [(clientX - left) / width, (clientY - top) / height];
  const away = (at) => {
    const place = places.get(at) ?? stops[at].plan;
    return Math.hypot((place[0] - x) * width, (place[1] - y) * height);
  };
  const nearestOf = (numbers) => numbers.reduce((best, at) => (away(at) < away(best) ? at : best), numbers[0]);
  const dot = nearestOf([...places.keys()]), room = sheets[shownSheet].rooms?.find(({ outline }) => isInside(outline, x, y));
  return room?.stops.length && away(dot) > DOTS_APART / 2 ? nearestOf(room.stops) : dot;
}

function enlarge(isLarge) {
  map.classList.toggle("large", isLarge);
  $("grow").setAttribute("aria-expanded", isLarge);
  $("grow").textContent = isLarge ? "Close the plan" : "Larger plan";
  placeDots();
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
  showSheet(stop.sheet ?? 0);
}

// The old view stays until the new one has loaded whole. A `direction` comes from the address, which is then right already.
let wanted = -1, turn = 0;
async function go(at, direction, news = "") {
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
  tell(loaded ? news : `${stop.name} could not be loaded.`, !loaded && (() => go(at, direction)));
  $("stops").selectedIndex = wanted = view.stop;
  draw();
}

// "#3" is how earlier tours named their third view.
function follow() {
  const asked = new URLSearchParams(location.hash.slice(1)), named = stops.findIndex((stop) => stop.id === asked.get("view"));
  const at = named >= 0 ? named : /^#\d+$/.test(location.hash) ? clamp(Number(location.hash.slice(1)), 1, stops.length) - 1 : first;
  const angle = (name, usual) => (Number.isFinite(parseFloat(asked.get(name))) ? parseFloat(asked.get(name)) : usual);
  const news = asked.has("view") && named < 0 ? `This tour has no view “${asked.get("view").slice(0, 100)}”, so it opens at ${stops[at].name}.` : "";
  go(at, { yaw: angle("yaw", stops[at].steps[0]?.yaw ?? 0), pitch: angle("pitch", -10), fov: angle("fov", 100) }, news);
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
sheet.onclick = (event) => event.detail && places.size && go(stopAt(event));
sheet.firstChild.onload = ({ target }) => {
  map.style.setProperty("--shape", target.naturalWidth / target.naturalHeight);
  placeDots();
};
// A control that has been used gives the keys back to the panorama.
map.onclick = $("notice").onclick = () => stage.focus();
stage.onwheel = (event) => {
  event.preventDefault();
  view.fov += 4 * Math.sign(event.deltaY);
  draw();
};
onkeydown = (event) => {
  const { key, target, altKey } = event;
  if (key === "Escape") return $("notice").hidden ? enlarge(false) : tell("");
  if (view.stop < 0 || altKey || (target.closest("select") && !["ArrowLeft", "ArrowRight"].includes(key))) return;
  if (key.startsWith("Arrow")) {
    event.preventDefault();
    stage.focus();
  }
  view.yaw += { ArrowLeft: -10, ArrowRight: 10 }[key] ?? 0;
  view.pitch += { ArrowDown: -10, ArrowUp: 10 }[key] ?? 0;
  view.fov += { "+": -8, "-": 8 }[key] ?? 0;
  const [ahead] = stops[view.stop].steps.filter((step) => offCentre(step) < 60).sort((a, b) => offCentre(a) - offCentre(b));
  if (key === "Enter" && ahead && !target.closest("button")) go(ahead.to);
  draw();
};
$("stops").onchange = ({ target }) => {
  go(target.selectedIndex);
  stage.focus();
};
$("grow").onclick = () => enlarge(!map.classList.contains("large"));
$("dismiss").onclick = () => tell("");
onresize = () => {
  placeDots();
  draw();
};
onpopstate = follow;
follow();
