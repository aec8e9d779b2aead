// Moves sealed blobs between local storage and the server. It never sees their content.
(() => {
  "use strict";

  /**
   * A blob to store in place of the one that ends with `base`.
   * @typedef {{ store: string, base: string, blob: string, optional: boolean }} Save
   */
  /** @typedef {{ status: number, stale: boolean, resume: string, saves: Save[] }} Envelope */

  const PREFIX = "sealstore:";
  /** What goes before a store's name. A named application's server fills it in. */
  const APP = "";
  const MARKER = /[?&]_sealstore=[\w.-]+$/;
  /** No cookie budget is larger, so a longer blob cannot fall back. */
  const LARGEST_FALLBACK = 200000;

  /**
   * Adds each store's blob to `fields`. A store is left out if local storage cannot hold it.
   * @param {URLSearchParams} fields
   * @param {string[]} stores
   */
  function load(fields, stores) {
    for (const store of stores) {
      try {
        const blob = localStorage.getItem(PREFIX + store);
        if (blob === null) {
          localStorage.setItem(PREFIX, "probe");
          localStorage.removeItem(PREFIX);
        }
        fields.set(`blob.${store}`, blob ?? "");
      } catch {
        // The server falls back on cookies.
      }
    }
  }

  /**
   * Stores all of the blobs or none.
   * @param {Save[]} saves
   * @returns {"yes" | "no" | "conflict"}
   */
  function write(saves) {
    /** @type {[string, string | null][]} */
    const undo = [];
    try {
      const current = saves.map(({ store }) => localStorage.getItem(PREFIX + store));
      if (saves.some(({ base }, at) => current[at] && !(base && current[at].endsWith(base)))) {
        return "conflict";
      }
      saves.forEach(({ store, blob }, at) => {
        localStorage.setItem(PREFIX + store, blob);
        undo.unshift([PREFIX + store, current[at] ?? null]);
      });
      return "yes";
    } catch {
      for (const [key, blob] of undo) {
        if (blob === null) localStorage.removeItem(key);
        else localStorage.setItem(key, blob);
      }
      return "no";
    }
  }

  /**
   * Stores the blobs, and returns the report for the server.
   * @param {Save[]} saves
   * @returns {URLSearchParams}
   */
  function save(saves) {
    const saved = write(saves);
    const report = new URLSearchParams({ saved });
    for (const { store, blob } of saves.filter(({ optional }) => !optional)) {
      if (saved === "conflict") load(report, [store]);
      if (saved === "conflict" || (saved === "no" && blob.length <= LARGEST_FALLBACK)) {
        report.set(`mine.${store}`, blob);
      }
    }
    return report;
  }

  /**
   * Fills in and sends the form of a loading or saving page.
   * @param {HTMLFormElement} form
   */
  function resume(form) {
    const fields = form.dataset.saves ? save(JSON.parse(form.dataset.saves)) : new URLSearchParams();
    if (form.dataset.load) load(fields, form.dataset.load.split(" "));
    fields.set("host", location.host);
    fields.forEach((value, name) => {
      form.append(Object.assign(document.createElement("input"), { type: "hidden", name, value }));
    });
    form.action += location.hash;
    form.hidden = true;
    form.submit();
  }

  /**
   * @param {string} url
   * @param {string} marker
   * @param {RequestInit} init
   * @returns {Promise<{ response: Response, envelope?: Envelope, body?: Uint8Array<ArrayBuffer> }>}
   */
  async function post(url, marker, init) {
    const target = new URL(url);
    target.search += `${target.search ? "&" : "?"}_sealstore=${marker}`;
    const response = await fetch(target, { ...init, method: "POST", mode: "same-origin", redirect: "error" });
    if (!response.headers.has("sealstore-envelope")) return { response };
    const bytes = new Uint8Array(await response.arrayBuffer());
    const end = bytes.indexOf(10);
    const envelope = JSON.parse(new TextDecoder().decode(bytes.subarray(0, end)));
    return { response, envelope, body: bytes.subarray(end + 1) };
  }

  /**
   * Saves what a response brought, and tells the server if that fails.
   * @param {string} url
   * @param {Envelope | undefined} envelope
   */
  async function settle(url, envelope) {
    while (envelope?.saves.length) {
      const report = save(envelope.saves);
      if (report.get("saved") === "yes") return;
      report.set("resume", envelope.resume);
      const answer = await post(url, "resume", { body: report });
      if (!answer.response.ok) throw new Error("sealstore: the state could not be saved");
      envelope = answer.envelope;
    }
  }

  /**
   * @param {Request} request
   * @param {string[]} stores
   * @param {Blob} content
   * @param {boolean} again
   * @returns {Promise<Response>}
   */
  async function exchange(request, stores, content, again) {
    const fields = new URLSearchParams({ stores: stores.join(" "), again: again ? "1" : "" });
    load(fields, stores);
    const headers = new Headers(request.headers);
    headers.set("sealstore-method", request.method);
    const init = { headers, signal: request.signal, body: new Blob([`${fields}\n`, content]) };
    const { response, envelope, body } = await post(request.url, "fetch", init);
    if (!envelope) return response;
    if (envelope.stale) {
      // Another tab's write takes a moment to show in this one.
      await new Promise((done) => setTimeout(done, 100));
      return exchange(request, stores, content, true);
    }
    await settle(request.url, envelope);
    const { status } = envelope;
    return new Response([204, 205, 304].includes(status) ? null : body, { status, headers: response.headers });
  }

  /**
   * Like `fetch`, but sends the named stores and saves what comes back. It does not follow
   * redirects, and rejects if the state cannot be saved. Calls that share a store take turns.
   * @param {RequestInfo | URL} input
   * @param {RequestInit & { stores?: string[] }} [options]
   * @returns {Promise<Response>}
   */
  async function fetchWithStores(input, { stores = [], ...init } = {}) {
    const request = new Request(input, init);
    const content = await request.blob();
    const names = [...new Set(stores)].map((store) => APP + store).sort();
    /** @type {(waiting: string[]) => Promise<Response>} */
    const inTurn = async ([next, ...rest]) =>
      next !== undefined && navigator.locks
        ? navigator.locks.request(PREFIX + next, { signal: request.signal }, () => inTurn(rest))
        : exchange(request, names, content, false);
    // Where local storage is blocked, so are locks.
    const usable = new URLSearchParams();
    load(usable, names);
    return inTurn(names.filter((name) => usable.has(`blob.${name}`)));
  }

  Object.assign(window, { sealstore: { fetch: fetchWithStores } });

  const script = document.currentScript;
  if (script?.parentElement instanceof HTMLFormElement && script.dataset.role === "resume") {
    resume(script.parentElement);
  } else if (script?.parentElement instanceof HTMLFormElement && script.dataset.role === "forward") {
    // The application names these fields, and a field hides the form's property of the same name.
    Element.prototype.setAttribute.call(script.parentElement, "hidden", "");
    HTMLFormElement.prototype.submit.call(script.parentElement);
  } else if (script?.parentElement instanceof HTMLAnchorElement && script.dataset.role === "leave") {
    // As after a redirect, the fragment carries over unless the target has its own.
    const { href } = script.parentElement;
    if (/^https?:/.test(href)) location.replace(href.includes("#") ? href : href + location.hash);
  } else if (script?.dataset.role === "tidy") {
    // This page's address has our parameter. Reload and the back button should ask for it afresh.
    const url = new URL(location.href);
    url.search = url.search.replace(MARKER, "");
    history.replaceState(history.state, "", url);
  }
})();
