// JSON handled as text, so that 64-bit numbers, repeated keys and the order of keys are shown as they were written.

// endOfString returns the position after the string whose opening quote is at start.
function endOfString(text, start) {
  let at = start + 1;
  while (at < text.length && text[at] !== '"') at += text[at] === '\\' ? 2 : 1;
  return at + 1;
}

// endOfMember returns the position of the comma or bracket that follows the value at start.
function endOfMember(text, start) {
  let at = start;
  for (let depth = 0; at < text.length; at++) {
    const c = text[at];
    if (c === '"') at = endOfString(text, at) - 1;
    else if (c === '{' || c === '[') depth++;
    else if (depth === 0 && ',}]'.includes(c)) break;
    else if (c === '}' || c === ']') depth--;
  }
  return at;
}

// elementsOf returns the text of each element of a list.
export function elementsOf(list) {
  const elements = [];
  for (let start = 1; start < list.length - 1; start += elements.at(-1).length + 1) {
    elements.push(list.slice(start, endOfMember(list, start)));
  }
  return elements;
}

// parse is JSON.parse, except that the value of each outermost key with the given name is left as its text.
export function parse(text, verbatim) {
  if (!verbatim) return JSON.parse(text);
  const key = `"${verbatim}":`;
  let rewritten = '';
  let copied = 0;
  for (let at = text.indexOf('"'); at >= 0; at = text.indexOf('"', at)) {
    if (!text.startsWith(key, at)) {
      at = endOfString(text, at);
      continue;
    }
    const start = at + key.length;
    at = endOfMember(text, start);
    rewritten += text.slice(copied, start) + JSON.stringify(text.slice(start, at).trim());
    copied = at;
  }
  return JSON.parse(rewritten + text.slice(copied));
}

const DEEPEST_INDENT = 20;

// indent lays JSON out over lines. Any other text is returned as it is.
export function indent(text) {
  try {
    JSON.parse(text);
  } catch {
    return text;
  }
  let out = '';
  let depth = 0;
  let opened = false;
  const newline = () => `\n${'  '.repeat(Math.min(depth, DEEPEST_INDENT))}`;
  for (let at = 0; at < text.length; at++) {
    const c = text[at];
    if (' \t\r\n'.includes(c)) continue;
    const closes = c === '}' || c === ']';
    if (closes) depth--;
    if (opened !== closes) out += newline();
    opened = c === '{' || c === '[';
    if (opened) depth++;
    if (c === '"') {
      const end = endOfString(text, at);
      out += text.slice(at, end);
      at = end - 1;
    } else {
      out += c === ',' ? c + newline() : c === ':' ? ': ' : c;
    }
  }
  return out;
}
