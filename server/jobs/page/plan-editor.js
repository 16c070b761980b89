// The plan, on which one can look, move a wall's corner and measure. Points are [x, z], as in plan.json.
import { $ } from "./elements.js";

const svg = $("#plan"), ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const ADVICE = {
  look: "Choose a dot to see it in the tour. Dashed links are not proven.",
  corners: "Drag a corner. Or reach it with Tab, move it with the arrow keys, and press Enter.",
  measure: "Choose two points. The arrow keys and Enter work too.",
};
const tool = () => $("[name=tool]:checked").value;
const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
let floor, shown, ends = [], aim, size;

// Turning to the walls and flipping z is its own inverse, so this goes to the page and back.
function flip([x, z]) {
  const [cos, sin] = [Math.cos, Math.sin].map((of) => of((floor.heading * Math.PI) / 180));
  return [x * cos - z * sin, -x * sin - z * cos];
}

function draw(tag, className, attributes, text = "") {
  const element = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
  for (const entry of Object.entries({ class: className, ...attributes })) element.setAttribute(...entry);
  return Object.assign(element, { textContent: text });
}

const points = (places) => ({ points: places.map(flip).join(" ") });
const disc = (place, radius) => ({ cx: flip(place)[0], cy: flip(place)[1], r: radius * size });

function placeOf({ clientX, clientY }) {
  const { x, y } = new DOMPoint(clientX, clientY).matrixTransform(svg.getScreenCTM().inverse());
  return flip([x, y]);
}

function nudged(place, event) {
  event.preventDefault();
  return flip(flip(place).map((value, axis) => value + ARROWS[event.key][axis] * size * (event.shiftKey ? 4 : 0.5)));
}

function lengthText(metres) {
  if (!floor.in_metres) return "The plan has no scale yet.";
  return shown.corrections.units === "feet" ? `${(metres / 0.3048).toFixed(1)} ft` : `${metres.toFixed(2)} m`;
}

function drawCorner(room, at, outline) {
  const from = room.polygon[at], handle = draw("circle", "corner", { ...disc(from, 1.5), tabindex: 0, "aria-label": `Corner ${at + 1} of ${room.name}` });
  let to = from;
  const move = (place) => {
    for (const entry of Object.entries(disc((to = place), 1.5))) handle.setAttribute(...entry);
    outline.setAttribute("points", points(room.polygon.with(at, to)).points);
  };
  const keep = () => {
    if (apart(from, to) < size / 4) return;
    shown.correct((now) => now.corners.push({ room: room.views[0], from, to, camera_height: floor.camera_height }));
  };
  handle.onpointerdown = (event) => handle.setPointerCapture(event.pointerId);
  handle.onpointermove = (event) => handle.hasPointerCapture(event.pointerId) && move(placeOf(event));
  handle.onpointerup = keep;
  handle.onkeydown = (event) => (event.key in ARROWS ? move(nudged(to, event)) : event.key === "Enter" && keep());
}

function drawFloor() {
  svg.replaceChildren();
  svg.dataset.tool = tool();
  const isMeasured = tool() === "measure" && ends.length === 2;
  $("#advice").textContent = !floor ? "No two views could be placed, so there is no plan yet." : isMeasured ? lengthText(apart(...ends)) : ADVICE[tool()];
  $("#length label").hidden = !isMeasured;
  if (!floor) return;
  const every = [...floor.spots, ...floor.rooms.flatMap((room) => room.polygon)].map(flip);
  const [low, high] = [Math.min, Math.max].map((end) => [0, 1].map((axis) => end(...every.map((point) => point[axis]))));
  size = Math.max(high[0] - low[0], high[1] - low[1], floor.camera_height) / 100;
  svg.setAttribute("viewBox", [low[0] - 5 * size, low[1] - 5 * size, high[0] - low[0] + 10 * size, high[1] - low[1] + 10 * size].join(" "));
  const outlines = floor.rooms.map((room) => draw("polygon", "room", points(room.polygon)));
  for (const door of floor.doors) if (door.rooms[1] !== null) draw("polyline", "door", points(door.ends));
  for (const { a, b, state } of shown.links) {
    const spots = [a, b].map((name) => floor.spots[floor.views.indexOf(name)]);
    if (spots.every(Boolean)) draw("polyline", state === "used" ? "link" : "link doubtful", points(spots));
  }
  floor.spots.forEach((spot) => draw("circle", "spot", disc(spot, 1.1)));
  for (const room of floor.rooms) {
    const [x, y] = [0, 1].map((axis) => room.polygon.reduce((sum, point) => sum + flip(point)[axis], 0) / room.polygon.length);
    draw("text", "", { transform: `translate(${x} ${y}) scale(${size / 5})` }, room.name.slice(0, 22));
  }
  if (tool() === "corners") floor.rooms.forEach((room, number) => room.polygon.forEach((_, at) => drawCorner(room, at, outlines[number])));
  if (tool() !== "measure") return;
  draw("polyline", "ruler", points(ends));
  ends.forEach((end) => draw("circle", "ruler", disc(end, 0.5)));
  draw("circle", "aim", disc((aim ??= floor.spots[0]), 1.5));
}

function measureTo(place) {
  ends = [...(ends.length === 1 ? ends : []), place];
  drawFloor();
}

svg.onclick = (event) => {
  if (!floor) return;
  if (tool() === "measure") return measureTo(placeOf(event));
  const away = floor.spots.map((spot) => apart(spot, placeOf(event)));
  if (tool() === "look") shown.look(floor.views[away.indexOf(Math.min(...away))]);
};
svg.onkeydown = (event) => {
  if (!floor || tool() !== "measure") return;
  if (event.key === "Enter") measureTo(aim);
  if (!(event.key in ARROWS)) return;
  aim = nudged(aim, event);
  drawFloor();
};
$("#length").onsubmit = (event) => {
  event.preventDefault();
  shown.correct((now) => (now.length = { ends, metres: $("#metres").valueAsNumber, camera_height: floor.camera_height }));
};
for (const radio of document.querySelectorAll("[name=tool]")) radio.onchange = drawFloor;
$("#floor").onchange = () => showPlan(shown);

export function showPlan(result) {
  const { floors } = (shown = result).plan, chosen = Math.max(0, Math.min($("#floor").selectedIndex, floors.length - 1));
  $("#floor").replaceChildren(...floors.map((each, at) => new Option(each.title, at, false, at === chosen)));
  $("#floor").hidden = floors.length < 2;
  [floor, ends, aim] = [floors[chosen], [], null];
  drawFloor();
}
