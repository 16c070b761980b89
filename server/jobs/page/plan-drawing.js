// Drawing one storey of plan.json, and finding what lies at a point of it. Points are [x, z].
import { $ } from "./elements.js";

export const svg = $("#plan");
export const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
export const between = (a, b, share = 0.5) => a.map((value, axis) => value + share * (b[axis] - value));
export const plus = (a, b, times = 1) => a.map((value, axis) => value + times * b[axis]);
export const across = ([a, b]) => [(b[1] - a[1]) / apart(a, b), (a[0] - b[0]) / apart(a, b)];
export const dot = (a, b) => a[0] * b[0] + a[1] * b[1];
export const wallsOf = ({ polygon }) => polygon.map((corner, at) => [corner, polygon[(at + 1) % polygon.length]]);
export const least = (items, cost) => items.reduce((best, item) => (cost(item) < cost(best) ? item : best), items[0]);
const STAIR_WIDTH = 0.6; // camera heights
let heading = 0;
export let pixel = 1; // its size in the plan's unit

export function fromLine(place, [a, b]) {
  const along = plus(b, a, -1);
  return apart(place, between(a, b, Math.max(0, Math.min(1, dot(plus(place, a, -1), along) / dot(along, along)))));
}

export const isInside = (room, [x, z]) => wallsOf(room).filter(([a, b]) => a[1] > z !== b[1] > z && x < a[0] + ((z - a[1]) * (b[0] - a[0])) / (b[1] - a[1])).length % 2 === 1;

// A point well inside a room of any shape.
export function middleOf(room) {
  const candidates = room.polygon.flatMap((a) => room.polygon.map((b) => between(a, b))).filter((place) => isInside(room, place));
  return least(candidates, (place) => -Math.min(...wallsOf(room).map((wall) => fromLine(place, wall)))) ?? room.polygon[0];
}

// Doors, windows, stairs and measurements, each with the kind that an edit would give it.
export const featuresOf = ({ doors, windows, stairs = [], measurements = [] }) => [
  ...doors.map((item) => ({ item, kind: item.kind === "archway" ? "archway" : "door" })),
  ...windows.map((item) => ({ item, kind: "window" })),
  ...stairs.map((item) => ({ item, kind: `stair ${item.way}` })),
  ...measurements.map((item) => ({ item, kind: null })),
];

// Turning to the walls and flipping z is its own inverse, so this goes to the page and back.
export function flip([x, z]) {
  const [cos, sin] = [Math.cos, Math.sin].map((of) => of((heading * Math.PI) / 180));
  return [x * cos - z * sin, -x * sin - z * cos];
}

export function placeOf({ clientX, clientY }) {
  const { x, y } = new DOMPoint(clientX, clientY).matrixTransform(svg.getScreenCTM().inverse());
  return flip([x, y]);
}

export function set(element, attributes) {
  for (const entry of Object.entries(attributes)) element.setAttribute(...entry);
  return element;
}

export const draw = (tag, className, attributes) => svg.appendChild(set(document.createElementNS(svg.namespaceURI, tag), { class: className, ...attributes }));
export const points = (places) => ({ points: places.map(flip).join(" ") });
export const disc = (place, pixels) => ({ cx: flip(place)[0], cy: flip(place)[1], r: pixels * pixel });
const write = (place, text) => (draw("text", "", { transform: `translate(${flip(place)}) scale(${0.9 * pixel})` }).textContent = text);

function drawStair({ ends, way }, unit) {
  const side = (place, sign) => plus(place, across(ends), (sign * STAIR_WIDTH * unit) / 2);
  draw("polygon", "stair", points([side(ends[0], 1), side(ends[1], 1), side(ends[1], -1), side(ends[0], -1)]));
  for (let tread = 1; tread < 8; tread++) draw("polyline", "stair", points([1, -1].map((sign) => side(between(...ends, tread / 8), sign))));
  write(between(...ends, 0.15), way);
}

// Gives the outline of each room.
export function drawFloor(floor, links, lengthText) {
  heading = floor.heading;
  const every = [...floor.spots, ...floor.rooms.flatMap((room) => room.polygon), ...featuresOf(floor).flatMap(({ item }) => item.ends)].map(flip);
  const [low, high] = [Math.min, Math.max].map((end) => [0, 1].map((axis) => end(...every.map((point) => point[axis]))));
  const margin = Math.max(high[0] - low[0], high[1] - low[1], floor.camera_height) / 14, size = plus(plus(high, low, -1), [margin, margin], 2);
  svg.setAttribute("viewBox", [low[0] - margin, low[1] - margin, ...size].join(" "));
  pixel = Math.max(size[0] / (svg.clientWidth || 600), size[1] / (svg.clientHeight || 400));
  const outlines = floor.rooms.map((room) => draw("polygon", room.outdoors ? "room outdoors" : "room", points(room.polygon)));
  for (const { item, kind } of featuresOf(floor)) {
    if (item.way) drawStair(item, floor.camera_height);
    else draw("polyline", kind ?? "ruler", points(item.ends));
    if (!kind) write(between(...item.ends), lengthText(apart(...item.ends)));
  }
  for (const { a, b, state } of links) {
    const spots = [a, b].map((name) => floor.spots[floor.views.indexOf(name)]);
    if (spots.every(Boolean)) draw("polyline", state === "used" ? "link" : "link doubtful", points(spots));
  }
  floor.spots.forEach((spot) => draw("circle", "spot", disc(spot, 5)));
  for (const room of floor.rooms) {
    for (const { text, at } of room.labels?.length > 1 ? room.labels : [{ text: room.name, at: middleOf(room) }]) write(at, text.slice(0, 22));
  }
  return outlines;
}
