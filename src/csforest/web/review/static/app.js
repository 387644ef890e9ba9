// Sends the forms, keeps what is typed, and brings the page up to date. The server makes all HTML.
import { acceptDrops, download, upload } from "./adding.js";
import { drawMap } from "./map.js";
import "./names.js";

const byId = (id) => document.getElementById(id);
const NO_ANSWER = "The app does not answer. Run csforest review again, and open the address that it prints. What you have saved or typed is kept.";
const BUSY_POLL = 400, CALM_POLL = 1500;  // milliseconds

// What is typed stays in the browser until it has been saved.

const draftKey = (input) => `csforest ${byId("page").dataset.token} ${input.dataset.draft}`;

function withStorage(step) {
  try {
    return step(localStorage);
  } catch {
    return null;  // a browser may forbid it, and the field then still has its text
  }
}

document.addEventListener("input", ({ target }) => {
  if (target.dataset.draft) withStorage((kept) => kept.setItem(draftKey(target), target.value));
});

function prepare(part) {
  for (const input of part.querySelectorAll("[data-draft]")) {
    input.value = withStorage((kept) => kept.getItem(draftKey(input))) || input.value;
  }
  for (const canvas of part.querySelectorAll("canvas")) drawMap(canvas, selectRegion).catch(sayError);
  for (const time of part.querySelectorAll("time")) {
    time.textContent = new Date(time.dateTime).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  }
}

// Messages.

let fading;

function say({ said, question, action }, kind = "") {
  const box = byId("said");
  clearTimeout(fading);
  box.hidden = !(said || question);
  box.className = `message ${question ? "question" : kind}`;
  box.firstElementChild.textContent = [said, question].filter(Boolean).join(" ");
  byId("undo").hidden = !action;
  byId("undo").value = action ?? "";
  if (!question && kind !== "error") fading = setTimeout(() => { box.hidden ||= !box.matches(":hover, :focus-within"); }, 8000);
}

const sayError = (error) => say({ said: error.message.replaceAll("`", "") }, "error");

async function ask(address, options = {}) {
  let response;
  try {
    response = await fetch(address, options);
  } catch {
    throw new Error(NO_ANSWER);
  }
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

// Pages.

const shown = new WeakMap();  // the HTML that the server gave for each live part
let nLoads = 0;
let loaded;  // the address of what is shown, without any #part

function remember(root) {
  for (const part of root.querySelectorAll("[data-live]")) shown.set(part, part.outerHTML);
}

async function fetchPage(address) {
  const turn = ++nLoads;
  const text = await (await ask(address)).text();
  return turn === nLoads ? new DOMParser().parseFromString(text, "text/html") : null;
}

function keepingFocus(replace) {
  const before = document.activeElement;
  replace();
  if (before.isConnected && before !== document.body) return;
  const twin = byId(before.id) ?? [...document.links].find((link) => link.href === before.href);
  if (twin || before !== document.body) (twin ?? byId("content")).focus({ preventScroll: true });
}

function settle() {
  const address = new URL(byId("page").dataset.address ?? location.href, location.href);
  address.searchParams.delete("key");  // the cookie has it now
  history.replaceState(null, "", address);
  loaded = address.pathname + address.search;
  document.querySelector("[data-focus]")?.focus({ preventScroll: true });
}

async function load(address = location.href, parts = ["page"]) {
  const fresh = await fetchPage(address);
  if (!fresh) return;
  const isElsewhere = new URL(address, location.href).pathname !== location.pathname;
  if (new URL(address, location.href).href !== location.href) history.pushState(null, "", address);
  document.title = fresh.title;
  remember(fresh);
  keepingFocus(() => parts.forEach((id) => byId(id).replaceWith(fresh.getElementById(id))));
  parts.forEach((id) => prepare(byId(id)));
  settle();
  if (isElsewhere || location.search.includes("adding=")) scrollTo(0, 0);
}

// Replace the parts that have changed, but none in which the user is typing, reading or dragging.
async function refresh() {
  const fresh = await fetchPage(location.href);
  if (!fresh || nPending) return;
  let isWhole = true;
  remember(fresh);
  for (const part of document.querySelectorAll("[data-live]")) {
    const other = fresh.getElementById(part.id);
    if (!other || shown.get(other) === shown.get(part)) continue;
    if (part.querySelector("input:focus, details[open], [data-dragging]")) {
      isWhole = false;
      continue;
    }
    keepingFocus(() => part.replaceWith(other));
    prepare(other);
  }
  if (isWhole) byId("page").dataset.stamp = fresh.getElementById("page").dataset.stamp;
}

function showWork(work) {
  const box = byId("work");
  const [title, stage, bar] = box.children;
  box.hidden = !work;
  if (!work) return;
  if (title.textContent !== work.title) title.textContent = work.title;
  stage.textContent = work.stage;
  if (work.share === null) bar.removeAttribute("value");
  else bar.value = work.share;
}

let nextPoll;

async function poll() {
  let work = null;
  try {
    const state = await (await ask("/state")).json();
    work = state.work;
    if (!nPending) showWork(work);
    if (!nPending && !document.hidden && state.stamp !== byId("page").dataset.stamp) await refresh();
    byId("lost").hidden = true;
  } catch (error) {
    showWork(null);
    const words = error.message.replaceAll("`", "");
    if (byId("lost").textContent !== words) byId("lost").textContent = words;
    byId("lost").hidden = false;
  }
  clearTimeout(nextPoll);
  nextPoll = setTimeout(poll, work ? BUSY_POLL : CALM_POLL);
}

// Changes. They are sent one after another, and the page is loaded when the last is done.

let nPending = 0;
let isLeaving = false;  // a change is pending after which the page shows something else
let queue = Promise.resolve();

function change(send, onSaved = () => {}) {
  nPending += 1;
  document.body.ariaBusy = "true";
  queue = queue.then(async () => {
    let address;
    try {
      const outcome = await send();
      onSaved(outcome);
      say(outcome);
      address = outcome.address ?? undefined;
    } catch (error) {
      sayError(error);
    }
    if (nPending === 1) await load(address).catch(() => {});  // polling says why not
    nPending -= 1;
    isLeaving &&= nPending > 0;
    document.body.ariaBusy = String(nPending > 0);
    poll();
  });
}

const post = async (address, body) => (await ask(address, { method: "POST", body })).json();

function submit(form, button, files) {
  const isAtOnce = "atOnce" in form.dataset;
  // An answer that came before the next row was shown would be for a row that nobody has seen.
  if (isLeaving && !isAtOnce) return;
  if (form.dataset.confirm && !confirm(form.dataset.confirm)) return;
  isLeaving ||= !isAtOnce;
  const address = button?.getAttribute("formaction") ?? form.getAttribute("action");
  const fields = new FormData(form, button);
  const send = form.enctype === "multipart/form-data"
    ? () => upload(address, fields, files, showWork, NO_ANSWER)
    : () => post(address, new URLSearchParams(fields));
  change(send, (outcome) => {
    for (const input of form.querySelectorAll("[data-draft]")) withStorage((kept) => kept.removeItem(draftKey(input)));
    if ("quiet" in form.dataset) outcome.action = null;  // the page has its own key for that
  });
}

function search(form) {
  const fields = [...new FormData(form)].filter(([, value]) => value);
  return load(`/rows?${new URLSearchParams(fields)}`, ["found", "mapping"]).catch(sayError);
}

function selectRegion(region) {
  byId("search").elements.region.value = region;
  search(byId("search"));
}

document.addEventListener("submit", (event) => {
  event.preventDefault();
  if (event.target.id === "search") search(event.target);
  else submit(event.target, event.submitter);
});

document.addEventListener("change", ({ target }) => {
  if (target.matches("#search select")) search(target.form);
  else if (target.form && "atOnce" in target.form.dataset) submit(target.form);
});

document.addEventListener("click", (event) => {
  const link = event.target.closest("[data-download]");
  if (link) {
    event.preventDefault();
    say({ said: "The results are being written. The download starts when they are ready." });
    download(ask(link.href)).then(() => say({}), sayError);
  }
  for (const menu of document.querySelectorAll(".menu[open]")) menu.open = menu.contains(event.target) && !event.target.href;
});

byId("close").addEventListener("click", () => say({}));
byId("undo").addEventListener("click", ({ target }) => {
  const batch = new URL(document.querySelector("nav a").href).searchParams.get("batch") ?? "";
  byId("content").focus({ preventScroll: true });  // this button is about to go
  if (nPending) return;
  isLeaving = true;
  change(() => post("/do/undo", new URLSearchParams({ action: target.value, batch })));
});

document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") document.querySelector(".menu[open]")?.removeAttribute("open");
  if (event.ctrlKey || event.metaKey || event.altKey || event.repeat || event.isComposing) return;
  if (event.target.matches("input:not([type=checkbox]), select")) return;
  const controls = [...document.querySelectorAll("[aria-keyshortcuts]")];
  const control = controls.find((own) => own.ariaKeyShortcuts === event.key.toUpperCase());
  if (!control) return;
  event.preventDefault();
  if (control.matches("input")) control.focus();
  else control.click();
});

addEventListener("popstate", () => location.pathname + location.search === loaded || load().catch(sayError));
acceptDrops((form, files) => submit(form, null, files));
remember(document);
prepare(document);
settle();
poll();
