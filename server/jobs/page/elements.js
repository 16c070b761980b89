// Text from users and from the server is only ever set as textContent.
export const $ = (selector) => document.querySelector(selector);

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// `entries` are pairs of a value and its text.
export function choices(select, entries, chosen = select.value) {
  select.replaceChildren(...entries.map(([value, text]) => new Option(text, value, false, String(value) === String(chosen))));
}

export const offer = (select, texts, chosen) => choices(select, texts.map((text) => [text, text]), chosen);

// Replaces the children. The focus goes to the control with the same label. While one is typed in, all stay as they are.
export function renew(parent, children) {
  const old = parent.contains(document.activeElement) && document.activeElement;
  const fresh = old && children.flatMap((child) => [child, ...child.querySelectorAll("*")]).find((it) => it.ariaLabel && it.ariaLabel === old.ariaLabel);
  if (fresh && isTyping(old)) return;
  parent.replaceChildren(...children);
  if (fresh) fresh.focus({ preventScroll: true });
}

export const isTyping = (input) => input === document.activeElement && input.type === "text" && input.value !== input.defaultValue;
