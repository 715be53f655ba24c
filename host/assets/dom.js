// Builds elements. Every string passes through here, and becomes text.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Record<string, string | number | boolean | undefined>} Attributes */

/** What would hide or reorder the text around it, other than a tab or a line break. */
const UNSEEN = /(?![\t\n])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

/** @param {string} text */
export function visible(text) {
  return text.replace(UNSEEN, (it) => `\\u{${it.codePointAt(0)?.toString(16)}}`);
}

/** @param {string} namespace */
function maker(namespace) {
  /** @type {(tag: string, attributes?: Attributes, ...children: (Child | Child[])[]) => Element} */
  return (tag, attributes = {}, ...children) => {
    const element = document.createElementNS(namespace, tag);
    for (const [name, value] of Object.entries(attributes)) {
      if (value === undefined || value === false) continue;
      element.setAttribute(name, name === "title" ? visible(String(value)) : String(value));
    }
    element.append(...nodes(children));
    return element;
  };
}

export const html = maker("http://www.w3.org/1999/xhtml");
export const svg = maker("http://www.w3.org/2000/svg");

/** @param {(Child | Child[])[]} children */
function nodes(children) {
  return children.flat().flatMap((child) => {
    if (!child) return [];
    return typeof child === "string" ? document.createTextNode(visible(child)) : child;
  });
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * @param {string} names
 * @param {...(Child | Child[])} children
 */
export const span = (names, ...children) => html("span", { class: names }, ...children);

/**
 * @param {string} label
 * @param {string[]} columns Those that start with `>` hold numbers.
 * @param {Element[]} rows
 */
export function table(label, columns, rows) {
  const heads = columns.map((name) =>
    html("th", { class: name.startsWith(">") && "number" }, name.replace(">", "")),
  );
  const head = html("thead", {}, html("tr", {}, heads));
  return html(
    "div",
    { class: "scroll" },
    html("table", { "aria-label": label }, head, html("tbody", {}, rows)),
  );
}

/**
 * Gives `parent` these children by changing those that it has, so that focus, selection and
 * scrolling last. A child with a `data-key` takes the place of the one with that key.
 * @param {Element} parent
 * @param {...(Child | Child[])} children
 */
export function show(parent, ...children) {
  patch(parent, nodes(children));
}

/** @param {Node} node */
function keyOf(node) {
  return node instanceof Element ? `${node.nodeName} ${node.getAttribute("data-key")}` : "";
}

/**
 * @param {Element} parent
 * @param {Node[]} wanted
 */
function patch(parent, wanted) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  for (const old of parent.childNodes) {
    const key = keyOf(old);
    if (!spare.get(key)?.push(old)) spare.set(key, [old]);
  }
  const kept = wanted.map((node) => {
    const old = spare.get(keyOf(node))?.shift();
    if (old && !old.isEqualNode(node)) update(old, node);
    return old ?? node;
  });
  for (const old of [...spare.values()].flat()) old.remove();
  let next = parent.firstChild;
  for (const node of kept) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/**
 * @param {Node} old
 * @param {Node} node
 */
function update(old, node) {
  if (!(old instanceof Element && node instanceof Element)) {
    old.nodeValue = node.nodeValue;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  patch(old, [...node.childNodes]);
}
