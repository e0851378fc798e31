// Building pages. Text is only ever added as text nodes, so nothing that a user typed can become markup.

/** `h("a.button", {href}, "Open")`. The attributes may be left out; null and false children are skipped. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag || "div");
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = value;
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.classList.add(...classes.filter(Boolean));
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child != null && child !== false);

export function fill(element, ...children) {
  element.replaceChildren(...present(children));
}

/** For content that is polled. Leaving what has not changed keeps the focus, a selection and a click under way. */
export function refill(element, ...children) {
  patch(element, h("", children));
}

function patch(old, fresh) {
  const [olds, news] = [[...old.childNodes], [...fresh.childNodes]];
  news.forEach((node, place) => {
    const before = olds[place];
    if (!before) old.append(node);
    else if (!before.cloneNode().isEqualNode(node.cloneNode())) before.replaceWith(node);
    else if (node.nodeType === Node.ELEMENT_NODE) {
      before.onclick = node.onclick;
      patch(before, node);
    }
  });
  olds.slice(news.length).forEach((node) => node.remove());
}

export function toast(text, bad = false) {
  document.querySelector(".toast")?.remove();
  const element = h(bad ? ".toast.bad" : ".toast", { role: "status", popover: "manual" }, text);
  document.body.append(element);
  element.showPopover();
  setTimeout(() => element.remove(), bad ? 8000 : 3000);
}

/** A button whose failure is shown, and which cannot be pressed twice at once. */
export function button(label, action, style = "", attributes = {}) {
  async function onclick({ currentTarget }) {
    currentTarget.disabled = true;
    try {
      await action();
    } catch (error) {
      toast(error.message, true);
    }
    currentTarget.disabled = false;
  }
  return h(`button.${style}`, { type: "button", onclick, ...attributes }, label);
}

/** `columns` maps each heading to a function of the row. The row's id keeps a click from landing on another row's button. */
export function table(columns, rows, whenEmpty) {
  if (!rows.length) return h("p.empty", whenEmpty);
  const cells = (row) => Object.values(columns).map((cell) => h("td", cell(row) ?? ""));
  return h(".scroll", h("table",
    h("thead", h("tr", Object.keys(columns).map((heading) => h("th", heading)))),
    h("tbody", rows.map((row) => h("tr", { "data-key": row.id }, cells(row))))));
}

export function card(title, actions, ...content) {
  return h("section.card", h(".row", h("h2.grow", title), actions), content);
}

export function facts(named) {
  return h("dl", Object.entries(named).filter(([, value]) => value || value === 0).map(([name, value]) => [h("dt", name), h("dd", value)]));
}

export const tag = (text, tone = "") => h(`span.tag.${tone}`, text);

/** `options` is a list of [value, label]. */
export function select(label, options, value, onchange) {
  const element = h("select", { "aria-label": label }, options.map(([key, text]) => h("option", { value: key }, text)));
  element.value = value;
  if (onchange) element.onchange = () => onchange(element.value);
  return element;
}

export function tabs(links, current) {
  return h("nav.tabs", links.map(([href, label]) => h("a", { href, "aria-current": href === current && "page" }, label)));
}
