// Tying points of a plan to one of its views, so that they follow it when the plan's frame changes.
import { apart, isInside, least, plus } from "./plan-drawing.js";

// The nearest view, and if possible one in the same room.
export function anchorFor(floor, place) {
  const room = floor.rooms.find((each) => isInside(each, place)), own = floor.anchors.filter(({ view }) => room?.views.includes(view));
  return least(own.length ? own : floor.anchors, ({ spot }) => apart(spot, place));
}

// Where a point of an earlier plan lies on this one, or undefined if its view is not here.
export function followed(place, before, floor) {
  const anchor = before.anchors && anchorFor(before, place), now = floor.anchors?.find(({ view }) => view === anchor?.view);
  if (!now) return undefined;
  const turn = ((now.yaw - anchor.yaw) * Math.PI) / 180, [x, z] = plus(place, anchor.spot, -1);
  return plus(now.spot, [x * Math.cos(turn) + z * Math.sin(turn), z * Math.cos(turn) - x * Math.sin(turn)], now.camera_height / anchor.camera_height);
}
