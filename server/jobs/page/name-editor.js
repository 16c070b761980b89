// The rooms' names, the settings of the result, and the corrections that the plan could not apply.
import { anchorFor } from "./anchors.js";
import { $, make, offer, renew } from "./elements.js";
import { middleOf } from "./plan-drawing.js";

const EDITS = { corner: "Moving a corner", wall: "Moving a wall", drop: "Dropping a room", outdoors: "Marking a room as outdoors", indoors: "Marking a room as indoors", name: "Naming a point", split: "Splitting a room", merge: "Merging two rooms", measure: "A measurement", add: "Adding", change: "Changing a door, a window or a stair", remove: "Removing a door, a window or a stair" };
const OTHERS = { names: "The name at", storeys: "The storey of", titles: "The title at", corners: "The moved corner" };

function nameBox({ correct }, floor, room, label) {
  const onchange = ({ target }) => {
    const text = (label.text = (target.defaultValue = target.value).trim()), labels = structuredClone(room.labels ?? [label]);
    correct((now) => {
      if (!label.view) return void now.edits.push({ do: "name", at: label.at, text, anchor: anchorFor(floor, label.at) });
      // Stated names replace all that the files gave, so the room's others are stated with it.
      for (const view of room.views) delete now.names[view];
      for (const each of labels) if (each.view && each.text) now.names[each.view] = each.text;
    });
  };
  const where = label.view ?? `a point by ${anchorFor(floor, label.at).view}`;
  return make("label", {}, where, make("input", { type: "text", defaultValue: label.text, maxLength: 200, ariaLabel: `Name of the room of ${where}`, onchange }));
}

function unappliedRow({ corrections, correct }, { key, entry, reason }) {
  const said = corrections[key][entry], what = key === "edits" && said ? `${EDITS[said.do]}${said.do === "add" ? ` a ${said.kind}` : ""} near ${said.anchor.view}` : `${OTHERS[key]} ${entry}`;
  const isIt = (other) => JSON.stringify(other) === JSON.stringify(said);
  const onclick = () => correct((now) => (Array.isArray(now[key]) ? (now[key] = now[key].filter((other, at) => at !== now[key].findLastIndex(isIt))) : delete now[key][entry]));
  return make("li", {}, make("span", { textContent: `${what}: ${reason}` }), make("button", { textContent: "Forget it", onclick }));
}

export function showNames(result) {
  const { plan, names, corrections, correct } = result;
  const labelsOf = (room) => (room.labels?.length ? room.labels : [{ text: room.name, at: middleOf(room), view: room.views[0] }]);
  const boxes = [...plan.floors, ...plan.unplaced].flatMap((floor) => floor.rooms.flatMap((room) => labelsOf(room).map((label) => nameBox(result, floor, room, label))));
  renew($("#rooms"), boxes);
  $("#unapplied").hidden = !plan.unapplied.length;
  $("#unapplied ul").replaceChildren(...plan.unapplied.map((each) => unappliedRow(result, each)));
  offer($("#opening"), names, corrections.opening_view ?? plan.floors[0]?.views[0]);
  [$("#units").value, $("#dots").checked] = [corrections.units, corrections.camera_dots];
  $("#opening").onchange = ({ target: { value } }) => correct((now) => (now.opening_view = value));
  $("#units").onchange = ({ target: { value } }) => correct((now) => (now.units = value));
  $("#dots").onchange = ({ target: { checked } }) => correct((now) => (now.camera_dots = checked));
}
