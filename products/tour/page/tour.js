// The cube is six pictures in CSS, since a page opened from a disk may not give its pictures to WebGL.
const { stops, planYaw } = JSON.parse(document.getElementById("tour").textContent);
const [stage, cubes, steps, sheet, cone, map] = ["stage", "cubes", "steps", "sheet", "cone", "map"].map((id) =>
  document.getElementById(id),
);
const FACES = ["", "rotateY(-90deg)", "rotateY(180deg)", "rotateY(90deg)", "rotateX(-90deg)", "rotateX(90deg)"];
const RADIANS = Math.PI / 180;
const still = matchMedia("(prefers-reduced-motion: reduce)").matches;
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
const named = () => clamp(parseInt(location.hash.slice(1)) || 1, 1, stops.length) - 1;
const view = { stop: named(), yaw: stops[named()].steps[0]?.yaw ?? 0, pitch: -10, fov: 100 };
const focal = () => Math.max(innerWidth, innerHeight) / 2 / Math.tan((view.fov / 2) * RADIANS);
const offCentre = (step) => Math.abs(((((step.yaw - view.yaw) % 360) + 540) % 360) - 180);

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function placeStep(button, { yaw, pitch }) {
  const [across, up, tilt] = [yaw - view.yaw, pitch, view.pitch].map((degrees) => degrees * RADIANS);
  const [x, y, z] = [Math.cos(up) * Math.sin(across), Math.sin(up), Math.cos(up) * Math.cos(across)];
  const ahead = z * Math.cos(tilt) + y * Math.sin(tilt);
  const [left, top] = [x, z * Math.sin(tilt) - y * Math.cos(tilt)].map((part) => (focal() * part) / ahead);
  button.hidden = ahead <= 0 || Math.abs(left) > innerWidth / 2 + 40 || top < -innerHeight / 2;
  // A near step lies under the frame, and is shown on its edge instead.
  const shown = Math.min(top, innerHeight / 2 - 80);
  button.style.translate = `${innerWidth / 2 + left}px ${innerHeight / 2 + shown}px`;
  button.style.setProperty("--size", `${clamp((0.25 * focal() * Math.abs(y)) / ahead, 40, 110)}px`);
  button.style.setProperty("--squash", clamp(Math.abs(y), 0.35, 0.5));
}

function draw() {
  view.pitch = clamp(view.pitch, -89, 89);
  view.fov = clamp(view.fov, 35, 115);
  stage.style.setProperty("--focal", `${focal()}px`);
  const eye = `translateZ(${focal()}px) rotateX(${view.pitch}deg) rotateY(${view.yaw}deg)`;
  for (const room of cubes.children) {
    [...room.children].forEach((face, at) => (face.style.transform = `${eye} ${FACES[at]} translateZ(-512px)`));
  }
  [...steps.children].forEach((button, at) => placeStep(button, stops[view.stop].steps[at]));
  cone.style.rotate = `${view.yaw - planYaw}deg`;
  cone.style.setProperty("--fan", `${(2 * Math.atan(innerWidth / 2 / focal())) / RADIANS}deg`);
  Object.assign(stage.dataset, view);
}

function pin(element, [x, y]) {
  Object.assign(element.style, { left: `${100 * x}%`, top: `${100 * y}%` });
  return element;
}

const dots = stops.map((stop, at) =>
  pin(add(sheet, "button", { className: "dot", title: stop.name, onclick: () => go(at) }), stop.plan),
);

let wanted = 0;
async function go(at) {
  const stop = stops[(wanted = at)];
  const room = Object.assign(document.createElement("div"), { className: "room" });
  const faces = stop.faces.map((src) => add(room, "img", { src, alt: "" }));
  await Promise.allSettled(faces.map((face) => face.decode()));
  if (wanted !== at) return;
  const before = [...cubes.children];
  cubes.append(room);
  room.animate({ opacity: [0, 1] }, still ? 0 : 350).onfinish = () => before.forEach((old) => old.remove());
  view.stop = at;
  steps.replaceChildren();
  for (const step of stop.steps) {
    const button = add(steps, "button", { className: "step", onclick: () => go(step.to) });
    add(button, "i");
    add(button, "span", { textContent: stops[step.to].name });
  }
  document.title = document.getElementById("name").textContent = stop.name;
  document.getElementById("count").textContent = `${at + 1} of ${stops.length}`;
  dots.forEach((dot, number) => dot.setAttribute("aria-current", number === at));
  pin(cone, stop.plan);
  location.replace(`#${at + 1}`);
  draw();
}

const fingers = new Map();
const spread = () => {
  const [a, b] = fingers.values();
  return Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY) || 1;
};
stage.onpointerdown = (event) => {
  document.getElementById("hint").hidden = true;
  if (event.target.closest("button")) return;
  stage.setPointerCapture(event.pointerId);
  fingers.set(event.pointerId, event);
};
stage.onpointerup = stage.onpointercancel = (event) => fingers.delete(event.pointerId);
stage.onpointermove = (event) => {
  const last = fingers.get(event.pointerId);
  if (!last) return;
  const before = fingers.size === 2 && spread();
  fingers.set(event.pointerId, event);
  if (before) view.fov *= before / spread();
  view.yaw -= (event.clientX - last.clientX) / focal() / RADIANS / fingers.size;
  view.pitch += (event.clientY - last.clientY) / focal() / RADIANS / fingers.size;
  draw();
};
stage.onwheel = (event) => {
  event.preventDefault();
  view.fov += 4 * Math.sign(event.deltaY);
  draw();
};
onkeydown = ({ key, target }) => {
  view.yaw += { ArrowLeft: -10, ArrowRight: 10 }[key] ?? 0;
  view.pitch += { ArrowDown: -10, ArrowUp: 10 }[key] ?? 0;
  view.fov += { "+": -8, "-": 8 }[key] ?? 0;
  const [ahead] = stops[view.stop].steps.filter((step) => offCentre(step) < 60).sort((a, b) => offCentre(a) - offCentre(b));
  if (key === "Enter" && ahead && !target.closest("button")) go(ahead.to);
  draw();
};
document.getElementById("grow").onclick = ({ target }) => target.setAttribute("aria-pressed", map.classList.toggle("large"));
onresize = draw;
onhashchange = () => named() === wanted || go(named());
go(named());
