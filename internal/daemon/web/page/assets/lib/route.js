// Addresses look like #/triggers?q=acme, so that any view with its filters can be bookmarked or sent to someone.

// query leaves out the parameters that are empty.
export function query(params = {}) {
  const text = new URLSearchParams(Object.entries(params).filter(([, value]) => value)).toString();
  return text && `?${text}`;
}

export const href = (path, params) => `#/${path}${query(params)}`;

export function go(path, params) {
  location.hash = href(path, params);
}

export function currentRoute() {
  const [, path, search] = /^#?\/?([^?]*)(.*)$/s.exec(location.hash);
  return { path, params: Object.fromEntries(new URLSearchParams(search)) };
}
