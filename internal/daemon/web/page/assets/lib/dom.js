// Views describe what they show with h, and render makes the document match. Elements that stay are changed in place,
// so focus, selection and what is being typed survive a refresh. A string only ever becomes a text node.

const SVG = 'http://www.w3.org/2000/svg';
const SVG_TAGS = new Set(['svg', 'path', 'line', 'rect']);

// These are set as properties, and only when the view's value changes, so that the user's own changes stand.
const PROPERTIES = new Set(['value', 'checked']);

const descriptions = new WeakMap(); // by element, what it was last made to match

class Description {
  constructor(tag, attributes, children) {
    Object.assign(this, { tag, attributes, children });
  }
}

// h describes an element, given as 'tag.class.class'. Attributes are optional; among them "key" tells an element from
// its siblings and "on…" is a handler. Children may be nested in lists, and null, booleans and '' are left out.
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split('.');
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  attributes.class = [...classes, attributes.class].filter(Boolean).join(' ') || null;
  return new Description(tag, attributes, flatten(children));
}

function flatten(children) {
  return [children].flat(Infinity)
    .filter((child) => child != null && child !== '' && typeof child !== 'boolean')
    .map((child) => (child instanceof Description ? child : String(child)));
}

// render makes the children of an element match. If the focused element goes, the focus stays as near as it can.
export function render(parent, children) {
  const focused = [];
  for (let e = document.activeElement; e && parent.contains(e); e = e.parentElement) focused.push(e);
  patchChildren(parent, flatten(children));
  const nearest = focused.find((e) => e.isConnected);
  if (nearest && nearest !== document.activeElement) {
    if (nearest !== focused[0]) nearest.tabIndex = -1;
    nearest.focus({ preventScroll: true });
  }
}

// Children are paired with nodes by key or, lacking one, in order among those of the same tag and first class.
function identity(child) {
  if (!(child instanceof Description)) return '#text';
  return child.attributes.key ?? `<${child.tag} ${child.attributes.class?.split(' ')[0]}>`;
}

function patchChildren(parent, children) {
  const spare = new Map();
  for (const node of parent.childNodes) {
    const id = identity(descriptions.get(node));
    if (!spare.has(id)) spare.set(id, []);
    spare.get(id).push(node);
  }
  const nodes = children.map((child) => patch(spare.get(identity(child))?.shift(), child));
  for (const node of [...spare.values()].flat()) node.remove();

  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function patch(node, child) {
  if (typeof child === 'string') {
    node ??= document.createTextNode('');
    if (node.data !== child) node.data = child;
    return node;
  }
  node ??= SVG_TAGS.has(child.tag) ? document.createElementNS(SVG, child.tag) : document.createElement(child.tag);
  patchChildren(node, child.children); // first, since a select's value needs its options
  const before = descriptions.get(node)?.attributes ?? {};
  for (const name of Object.keys({ ...before, ...child.attributes })) {
    if (name !== 'key' && before[name] !== child.attributes[name]) assign(node, name, child.attributes[name]);
  }
  descriptions.set(node, child);
  return node;
}

function assign(node, name, value) {
  if (name.startsWith('on')) {
    node[name] = value || null;
  } else if (PROPERTIES.has(name)) {
    if (node[name] !== value) node[name] = value ?? ''; // even the same text would end an input method's composition
  } else if (value == null || value === false) {
    node.removeAttribute(name);
  } else {
    node.setAttribute(name, value === true ? '' : value);
  }
}
