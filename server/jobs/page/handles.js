// Points on the plan that can be dragged, or moved with the keys.
import { apart, disc, draw, flip, pixel, placeOf, plus, set } from "./plan-drawing.js";

export const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const RADIUS = matchMedia("(pointer: coarse), (max-width: 760px)").matches ? 12 : 7; // pixels
export let isMoving = false;

export function nudged(place, event) {
  event.preventDefault();
  return flip(plus(flip(place), ARROWS[event.key], pixel * (event.shiftKey ? 20 : 3)));
}

// `show` gets each place on the way, and may return another. `end` gets the last one, or null if it has not moved.
export function drawHandle(className, label, from, { show, end, remove }) {
  const handle = draw("circle", `handle ${className}`, { ...disc(from, RADIUS), tabindex: 0, "aria-label": label });
  let to = from;
  const move = (place) => {
    isMoving = true;
    set(handle, disc((to = show(place) ?? place), RADIUS));
  };
  const finish = (isKept) => {
    if (!isMoving) return;
    isMoving = false;
    end(isKept && apart(from, to) > 2 * pixel ? to : null);
  };
  handle.onclick = (event) => event.stopPropagation();
  handle.ondblclick = remove;
  handle.onpointerdown = (event) => handle.setPointerCapture(event.pointerId);
  handle.onpointermove = (event) => handle.hasPointerCapture(event.pointerId) && move(placeOf(event));
  handle.onpointerup = () => finish(true);
  handle.onpointercancel = () => finish(false);
  handle.addEventListener("blur", () => queueMicrotask(() => finish(true)));
  handle.onkeydown = (event) => {
    event.stopPropagation();
    if (event.key in ARROWS) move(nudged(to, event));
    else if (["Enter", "Escape"].includes(event.key)) finish(event.key === "Enter");
    else if (event.key === "Delete") remove?.();
  };
}
