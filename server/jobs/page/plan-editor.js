// The tools on the plan. Each change is an entry of the corrections' `edits`, and is sketched until the next result.
import { anchorFor, followed } from "./anchors.js";
import { $, choices, offer } from "./elements.js";
import { ARROWS, drawHandle, isMoving, nudged } from "./handles.js";
import { across, apart, between, disc, dot, draw, drawFloor, featuresOf, fromLine, isInside, least, middleOf, pixel, placeOf, plus, points, set, svg, wallsOf } from "./plan-drawing.js";
import { STOREYS, showSheet, stateStorey } from "./storey-editor.js";

const KINDS = ["door", "archway", "window", "stair up", "stair down"], FOOT = 0.3048, USUAL_HEIGHTS = [0.5, 3.5];
const ADVICE = {
  look: "Choose a dot to see it in the tour. Dashed links are not proven.",
  change: "Choose a room, a door (brown), a window (blue), a stair or a measurement.",
  corners: "Drag a corner, or a wall by its blue dot. A double click removes a corner. Tab, the arrow keys, Enter and Delete work too.",
  split: "Choose the two ends of the new wall.",
  merge: "Choose a point in each of the two rooms.",
  measure: "Choose two points. The arrow keys and Enter work too.",
  add: "Choose its two ends. A stair starts on this floor.",
};
const tool = () => $("[name=tool]:checked").value, isInFeet = () => shown.corrections.units === "feet";
let floor, shown, waiting, aim, picked = [], sketches = [];

function lengthText(metres) {
  if (!floor.in_metres) return "no scale";
  return isInFeet() ? `${(metres / FOOT).toFixed(1)} ft` : `${metres.toFixed(2)} m`;
}

function unpick() {
  picked = [];
  $("#label-form").reset();
  redraw();
}

function edit(place, entry) {
  const anchor = anchorFor(floor, place);
  waiting = null; // that result lacks this edit
  shown.correct((now) => now.edits.push({ ...entry, anchor }));
}

// What the one picked point means to the tool that changes things.
function chosen() {
  if (tool() !== "change" || !picked.length) return {};
  const away = ({ item }) => fromLine(picked[0], item.ends) - (item.way ? 0.2 * floor.camera_height : 0), feature = least(featuresOf(floor), away);
  return feature && away(feature) < 10 * pixel ? { feature } : { room: floor.rooms.find((room) => isInside(room, picked[0])) };
}

function drawWallHandles(room, outline) {
  const { polygon } = room, inside = middleOf(room);
  const handle = (className, label, from, name, shaped, rest) => {
    const keep = (to, corners) => {
      edit(inside, { do: name, room: inside, at: from, to });
      room.polygon = corners;
      redraw();
    };
    const show = (place) => void set(outline, points(shaped(place)));
    const end = (to) => (to ? keep(to, shaped(to)) : redraw());
    drawHandle(className, `${label} of ${room.name}`, from, { show, end, remove: rest ? () => keep(null, rest) : null });
  };
  wallsOf(room).forEach((wall, at) => {
    const normal = across(wall), pushed = (place) => polygon.map((it) => (wall.includes(it) ? plus(it, normal, dot(plus(place, it, -1), normal)) : it));
    // Off the middle, so that the handles on the two faces of one wall lie apart.
    if (apart(...wall) > 30 * pixel) handle("side", `Wall ${at + 1}`, between(...wall, 0.4), "wall", pushed);
  });
  polygon.forEach((corner, at) => handle("corner", `Corner ${at + 1}`, corner, "corner", (place) => polygon.with(at, place), polygon.length > 3 && polygon.toSpliced(at, 1)));
}

function drawFeatureHandles({ item }) {
  const { ends } = item, middle = between(...ends), sketch = draw("polyline", "pending", points(ends));
  const handle = (label, from, moved) => {
    const end = (to) => {
      if (to) {
        edit(middle, { do: "change", at: middle, ends: (item.ends = moved(to)) });
        picked = [between(...item.ends)];
      }
      redraw();
    };
    drawHandle("end", label, from, { show: (place) => void set(sketch, points(moved(place))), end });
  };
  ends.forEach((from, at) => handle(`End ${at + 1}`, from, (place) => ends.with(at, place)));
  handle("Middle", middle, (place) => ends.map((it) => plus(it, plus(place, middle, -1))));
}

function showPanel({ feature, room }) {
  const isMeasured = tool() === "measure" && picked.length === 2;
  const about = isMeasured ? `${lengthText(apart(...picked))}.` : room ? room.name : feature ? "Drag its ends or its middle." : ADVICE[tool()];
  $("#advice").textContent = !floor ? "No two views could be placed, so there is no plan yet." : about;
  [$("#length").hidden, $("#chosen-room").hidden, $("#kind").hidden, $("#erase").hidden] = [!isMeasured, !room, !feature?.kind, !feature];
  $("#unit").textContent = isInFeet() ? "ft" : "m";
  $("#kind").value = feature?.kind;
  $("#outdoors").checked = room?.outdoors;
  Object.assign($("#room-storey"), { value: floor?.storey, hidden: !room?.views.length || floor.group === null });
}

function redraw() {
  if (waiting) return showPlan(waiting);
  const focused = svg.contains(document.activeElement) && document.activeElement.ariaLabel;
  svg.replaceChildren();
  svg.dataset.tool = tool();
  if (!floor) return showPanel({});
  const outlines = drawFloor(floor, shown.links, lengthText), { feature, room } = chosen();
  showPanel({ feature, room });
  if (!floor.anchors) return void ($("#advice").textContent = "This plan is of an earlier release. Change a name or the units, and it is drawn anew.");
  outlines[floor.rooms.indexOf(room)]?.classList.add("chosen");
  sketches.forEach((ends) => draw("polyline", "pending", points(ends)));
  picked.forEach((place) => draw("circle", "ruler", disc(place, 2)));
  if (feature) drawFeatureHandles(feature);
  if (tool() === "corners") floor.rooms.forEach((each, at) => drawWallHandles(each, outlines[at]));
  else draw("circle", "aim", disc((aim ??= floor.spots[0]), 8));
  [...svg.children].find((it) => focused && it.ariaLabel === focused)?.focus({ preventScroll: true });
}

function pick(place) {
  if (tool() === "look") {
    const room = floor.rooms.find((each) => isInside(each, place)), spotOf = (view) => floor.spots[floor.views.indexOf(view)];
    return shown.look(least(floor.views, (view) => apart(spotOf(view), place) * (room?.views.includes(view) ? 0.3 : 1)));
  }
  if (tool() === "corners" || !floor.anchors) return;
  picked = [...(picked.length === 1 && tool() !== "change" && apart(picked[0], place) > 3 * pixel ? picked : []), place];
  if (picked.length === 2) {
    edit(tool() === "merge" ? picked[0] : between(...picked), { do: tool(), ends: picked, kind: tool() === "add" ? $("#new-kind").value : undefined });
    sketches.push(picked);
  }
  redraw();
}

function onChosen(entryOf) {
  return (event) => {
    event.preventDefault();
    const { feature } = chosen(), at = feature ? between(...feature.item.ends) : picked[0], entry = entryOf();
    edit(at, { ...entry, at });
    if (["drop", "remove", "name"].includes(entry.do)) unpick();
  };
}

svg.onclick = (event) => floor && pick(placeOf(event));
svg.onkeydown = (event) => {
  if (!floor || !aim) return;
  if (event.key === "Enter") pick(aim);
  if (event.key === "Escape") unpick();
  if (!(event.key in ARROWS)) return;
  aim = nudged(aim, event);
  redraw();
};
$("#kind").onchange = onChosen(() => ({ do: "change", kind: $("#kind").value }));
$("#erase").onclick = onChosen(() => ({ do: "remove" }));
$("#drop").onclick = onChosen(() => ({ do: "drop" }));
$("#outdoors").onchange = onChosen(() => ({ do: $("#outdoors").checked ? "outdoors" : "indoors" }));
$("#label-form").onsubmit = onChosen(() => ({ do: "name", text: $("#label").value.trim() }));
$("#room-storey").onchange = ({ target }) => stateStorey(shown, floor, chosen().room.views, Number(target.value));
$("#length").onsubmit = (event) => {
  event.preventDefault();
  const metres = $("#metres").valueAsNumber * (isInFeet() ? FOOT : 1), height = (metres * floor.camera_height) / apart(...picked);
  const isUsual = height > USUAL_HEIGHTS[0] && height < USUAL_HEIGHTS[1], said = isInFeet() ? `${(height / FOOT).toFixed(1)} ft` : `${height.toFixed(1)} m`;
  if (!isUsual && !confirm(`The camera would then have stood ${said} over the floor. Is the length right, and in ${shown.corrections.units}?`)) return;
  const length = { ends: picked, metres, camera_height: floor.camera_height, anchor: anchorFor(floor, between(...picked)) };
  shown.correct((now) => {
    if (now.edits.at(-1)?.do === "measure") now.edits.pop(); // the known length is drawn in its place
    now.length = length;
  });
};
for (const radio of document.querySelectorAll("[name=tool]")) radio.onchange = unpick;
$("#new-kind").onchange = () => $("[name=tool][value=add]").click();
$("#floor").onchange = () => showPlan(shown, Number($("#floor").value));
new ResizeObserver(() => shown && !isMoving && redraw()).observe(svg);
for (const select of [$("#kind"), $("#new-kind")]) offer(select, KINDS);
choices($("#room-storey"), STOREYS);

// A result that arrives while a handle is held waits until it is let go. The sheet and the picked points stay.
export function showPlan(result, number) {
  waiting = isMoving ? result : null;
  if (waiting) return;
  const floors = [...result.plan.floors, ...result.plan.unplaced], before = shown?.files === result.files && floor;
  number ??= Math.max(0, floors.findIndex(({ views }) => before && views.includes(before.views[0])));
  choices($("#floor"), floors.map((each, at) => [at, each.group === null ? `Not placed: ${each.rooms[0]?.name ?? each.views[0]}` : each.title]), number);
  $("#floor").hidden = floors.length < 2;
  [shown, floor, sketches] = [result, floors[number], []];
  const follow = (place) => (before && floor && place ? followed(place, before, floor) : undefined);
  [picked, aim] = [picked.map(follow).filter(Boolean), follow(aim)];
  showSheet(result, floor);
  redraw();
}
