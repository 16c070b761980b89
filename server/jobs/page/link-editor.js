// Cutting wrong links, and joining two views by their doorways.
import { $, make, offer } from "./elements.js";

const DOUBTS = { probable: "not proven", unverified: "placed by your link alone", forbidden: "cut" };
const MOST_SUGGESTIONS = 4;
const sides = [...document.querySelectorAll(".sides > div")].map((side) => {
  const [select, picture, mark, slider] = ["select", "img", "i", "input"].map((tag) => side.querySelector(tag));
  return { select, picture, mark, slider };
});
let shown;

function setLinks(a, b, links) {
  const isOther = (link) => !([a, b].includes(link.from) && [a, b].includes(link.to));
  shown.correct((now) => (now.links = [...now.links.filter(isOther), ...links]));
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
  const button = make("button", { textContent: verb, ariaLabel: `${verb} ${a} to ${b}`, onclick: () => setLinks(a, b, isCut ? [] : [{ from: a, to: b, forbid: true }]) });
  const text = make("span", { textContent: `${a} – ${b}${state in DOUBTS ? ` (${DOUBTS[state]})` : ""}`, title: reason });
  return make("li", { className: state === "used" ? "" : "doubtful" }, text, button);
}

for (const side of sides) {
  side.select.onchange = () => choose(side, side.select.value);
  side.slider.oninput = () => point(side, side.slider.valueAsNumber);
  side.picture.onclick = ({ offsetX }) => point(side, Math.round((360 * offsetX) / side.picture.width - 180));
}
$("#join").onclick = () => {
  const [a, b] = sides.map(({ select }) => select.value), [there, back] = sides.map(({ slider }) => slider.valueAsNumber);
  setLinks(a, b, [{ from: a, to: b, yaw: there }, { from: b, to: a, yaw: back }]);
};

export function showLinks(result) {
  const { report, names, edges, links } = (shown = result), likely = suggestions(result, names), parts = report.groups.length + report.unregistered.length;
  const listed = [...links, ...edges.filter(({ state }) => state === "forbidden")];
  $("#links").replaceChildren(...listed.sort((x, y) => (x.state === "used") - (y.state === "used")).map(linkRow));
  $("#apart").textContent = `${parts > 1 ? `The place is in ${parts} parts, and the buttons suggest where they meet. ` : ""}Choose two views, and in each click the doorway that leads to the other.`;
  const show = ({ a, b }) => sides.forEach((side, at) => choose(side, at ? b : a));
  $("#suggestions").replaceChildren(...likely.map((edge) => make("button", { textContent: `${edge.a} – ${edge.b}`, onclick: () => show(edge) })));
  sides.forEach(({ select }) => offer(select, names));
  show(likely[0] ?? { a: names[0], b: names[1] });
}
