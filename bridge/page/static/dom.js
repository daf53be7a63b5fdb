// Users' text only ever goes into textContent, so it is never taken for markup.

export const byId = (id) => document.getElementById(id);

export const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);

// Text that has not changed is left alone, so a selection lasts and no alert is read out again.
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function writeBadge(element, [text, tone]) {
  write(element, text);
  element.className = `badge ${tone}`;
  element.hidden = !text;
}

// Gives a list one row for each item. Rows are reused, so a link does not vanish under a click.
export function fill(list, template, items, show) {
  while (list.children.length > items.length) list.lastElementChild.remove();
  while (list.children.length < items.length) list.append(fromTemplate(template));
  items.forEach((item, i) => show(list.children[i], item));
}
