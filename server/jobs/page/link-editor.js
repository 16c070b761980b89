// Cutting wrong links, and joining two views by their doorways.
import { $, choices, make, offer, renew } from "./elements.js";

const DOUBTS = { probable: "not proven", unverified: "placed by your link alone", forbidden: "cut", step: "a step of the tour" };
const WAYS = [["", "on one floor"], ["up", "up a stair"], ["down", "down a stair"]], BACK = { up: "down", down: "up" };
const MOST_SUGGESTIONS = 4;
const sides = [...document.querySelectorAll(".sides > div")].map((side) => {
  const [select, picture, mark, slider] = ["select", "img", "i", "input"].map((tag) => side.querySelector(tag));
  return { select, picture, mark, slider };
});
let shown, isPicking = false;

const isBetween = (a, b) => (link) => [a, b].includes(link.from) && [a, b].includes(link.to);
const withStair = (link, a, way) => ({ ...link, stair: (link.from === a ? way : BACK[way]) || undefined });

// `change` gets the links that the two views have so far.
function setLinks(a, b, change) {
  const isOurs = isBetween(a, b);
  shown.correct((now) => (now.links = [...now.links.filter((link) => !isOurs(link)), ...change(now.links.filter(isOurs))]));
}

function point(side, yaw) {
  side.mark.hidden = yaw === null;
  side.slider.value = yaw ?? 0;
  side.mark.style.left = `${(yaw + 180) / 3.6}%`;
  $("#join").disabled = sides.some(({ mark }) => mark.hidden) || sides[0].select.value === sides[1].select.value;
}

function choose(side, name) {
  side.select.value = name;
  side.picture.src = `${shown.files}previews/${encodeURIComponent(name)}`;
  point(side, null);
}

// The likeliest pairs between parts that are apart: by their votes, and by the order of shooting.
function suggestions({ report, edges }, names) {
  const part = (name) => (report.groups.find((group) => group.includes(name)) ?? [name])[0];
  const merit = ({ a, b, confidence }) => confidence + 0.2 * (Math.abs(names.indexOf(a) - names.indexOf(b)) === 1);
  const open = edges.filter(({ a, b, state }) => part(a) !== part(b) && !["forbidden", "skipped"].includes(state));
  const best = new Map(open.sort((x, y) => merit(x) - merit(y)).map((edge) => [[part(edge.a), part(edge.b)].sort().join("/"), edge]));
  return [...best.values()].sort((x, y) => merit(y) - merit(x)).slice(0, MOST_SUGGESTIONS);
}

function linkRow({ a, b, state, reason }) {
  const isCut = state === "forbidden", verb = isCut ? "Allow" : "Cut";
  const button = make("button", { textContent: verb, ariaLabel: `${verb} ${a} to ${b}`, onclick: () => setLinks(a, b, () => isCut ? [] : [{ from: a, to: b, forbid: true }]) });
  const text = make("span", { textContent: `${a} – ${b}${state in DOUBTS ? ` (${DOUBTS[state]})` : ""}`, title: reason });
  const stair = shown.corrections.links.filter(isBetween(a, b)).find((link) => link.stair);
  const onchange = ({ target }) => setLinks(a, b, (links) => (links.length ? links : [{ from: a, to: b }]).map((link) => withStair(link, a, target.value)));
  const way = make("select", { ariaLabel: `The way from ${a} to ${b}`, hidden: isCut, onchange });
  choices(way, WAYS, stair ? (stair.from === a ? stair.stair : BACK[stair.stair]) : "");
  return make("li", { className: ["used", "step"].includes(state) ? "" : "doubtful" }, text, way, button);
}

for (const side of sides) {
  side.select.onchange = () => choose(side, side.select.value);
  side.slider.oninput = () => point(side, side.slider.valueAsNumber);
  side.picture.onclick = ({ offsetX }) => point(side, Math.round((360 * offsetX) / side.picture.width - 180));
}
$("#join").onclick = () => {
  const [a, b] = sides.map(({ select }) => select.value), [there, back] = sides.map(({ slider }) => slider.valueAsNumber);
  const way = $("#way").value;
  setLinks(a, b, () => [{ from: a, to: b, yaw: there }, { from: b, to: a, yaw: back }].map((link) => withStair(link, a, way)));
  isPicking = false;
};
choices($("#way"), WAYS, "");
for (const type of ["input", "pointerdown"]) $(".sides").addEventListener(type, () => (isPicking = true));

export function showLinks(result) {
  isPicking &&= shown?.files === result.files && sides.every(({ select }) => result.names.includes(select.value));
  const { report, names, edges, links, steps } = (shown = result), likely = suggestions(result, names), parts = report.groups.length + report.unregistered.length;
  const others = steps.filter(({ from, to }) => from < to && !links.some(({ a, b }) => isBetween(a, b)({ from, to })));
  const listed = [...links, ...edges.filter(({ state }) => state === "forbidden")].sort((x, y) => (x.state === "used") - (y.state === "used"));
  renew($("#links"), [...listed, ...others.map(({ from, to }) => ({ a: from, b: to, state: "step", reason: "They see each other." }))].map(linkRow));
  $("#apart").textContent = `${parts > 1 ? `The place is in ${parts} parts, and the buttons suggest where they meet. ` : ""}Choose two views, and in each click the doorway or the stair that leads to the other.`;
  const show = ({ a, b }) => sides.forEach((side, at) => choose(side, at ? b : a));
  $("#suggestions").replaceChildren(...likely.map((edge) => make("button", { textContent: `${edge.a} – ${edge.b}`, onclick: () => show(edge) })));
  sides.forEach(({ select }) => offer(select, names));
  if (!isPicking) show(likely[0] ?? { a: names[0], b: names[1] });
}
