// Text from users and from the server is only ever set as textContent.
export const $ = (selector) => document.querySelector(selector);

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export function offer(select, texts, chosen = select.value) {
  select.replaceChildren(...texts.map((text) => new Option(text, text, false, text === chosen)));
}
