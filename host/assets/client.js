// Asks the node, with the operator's token.

const KEY = "stagehost-token";
const PATIENCE_MS = 8000;

/** The token is no good. To ask again would count towards locking this address out. */
export class Refused extends Error {}

/** The node has answered with another error. */
export class Failed extends Error {}

let token = stored((storage) => storage.getItem(KEY)) ?? "";

/**
 * A browser may forbid storage. The token then lasts until the page is left.
 * @template T
 * @param {(storage: Storage) => T} use
 */
function stored(use) {
  try {
    return use(sessionStorage);
  } catch {
    return undefined;
  }
}

export const hasToken = () => token !== "";

/** @param {string} given Empty to forget it. */
export function setToken(given) {
  token = given.trim();
  stored((storage) => (token ? storage.setItem(KEY, token) : storage.removeItem(KEY)));
}

/** Moves a token out of the address, and says whether there was one. */
export function takeTokenFromAddress() {
  const given = /^#token=(.*)/.exec(location.hash)?.[1];
  if (given === undefined) return false;
  history.replaceState(null, "", location.pathname + location.search);
  setToken(given.replace(/%[0-7][0-9a-f]/gi, decodeURIComponent));
  return true;
}

/** @param {string} path Relative, so that a proxy may serve the node under a prefix. */
export async function get(path) {
  const unknown = "The node does not know this token.";
  if (!/^[!-~]+$/.test(token)) throw new Refused(unknown);
  const response = await fetch(path, {
    headers: { authorization: `Bearer ${token}` },
    cache: "no-store",
    redirect: "error",
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  switch (response.status) {
    case 200:
      return response.json();
    case 401:
      throw new Refused(unknown);
    case 403:
      throw new Refused('This client needs permissions = ["operate"].');
    case 429: {
      const seconds = response.headers.get("retry-after") ?? "a few";
      throw new Refused(`Too many wrong tokens from here. Try again in ${seconds} seconds.`);
    }
    default:
      throw new Failed((await response.json()).detail);
  }
}
