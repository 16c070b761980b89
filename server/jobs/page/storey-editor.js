// Saying which storey a sheet or a room is on, and what that storey is called.
import { $, choices, isTyping } from "./elements.js";

export const STOREYS = [[-2, "Basement 2"], [-1, "Basement"], [0, "Storey 1 (ground)"], ...[1, 2, 3, 4, 5, 6, 7, 8].map((at) => [at, `Storey ${at + 1}`])];

// A stated storey holds for all views at that height, so those that are to stay are stated too.
export function stateStorey({ correct }, floor, views, storey) {
  correct((now) => floor.views.forEach((view) => (now.storeys[view] = views.includes(view) ? storey : floor.storey)));
}

export function showSheet(result, floor) {
  $("#sheet").hidden = !floor || floor.group === null;
  if (!floor) return;
  choices($("#storey"), STOREYS, floor.storey);
  if (!isTyping($("#title"))) $("#title").value = $("#title").defaultValue = floor.title;
  $("#storey").onchange = ({ target }) => stateStorey(result, floor, floor.views, Number(target.value));
  $("#title").onchange = ({ target }) => {
    const title = (target.defaultValue = target.value).trim(), [view] = floor.rooms.find(({ views }) => views.length)?.views ?? floor.views;
    result.correct((now) => {
      for (const each of floor.views) delete now.titles[each];
      if (title) now.titles[view] = title;
    });
  };
}
