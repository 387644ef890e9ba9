// A field for a name: it offers the names in use that match, and else makes a new one.

const MOST_OFFERED = 8;
const fold = (text) => text.normalize("NFKC").toLowerCase().replace(/[\s_-]+/g, " ").trim();
const isField = (element) => element.matches?.("[role=combobox]");
const listOf = (input) => document.getElementById(input.getAttribute("aria-controls"));

function matches(typed) {
  const names = JSON.parse(document.getElementById("names").textContent);
  const query = fold(typed);
  const rank = (name) => (fold(name) === query ? 0 : fold(name).startsWith(query) ? 1 : 2);
  const found = names.filter((name) => query.split(" ").every((word) => fold(name).includes(word)));
  return found.sort((a, b) => rank(a) - rank(b)).slice(0, MOST_OFFERED);
}

function mark(input, option) {
  for (const own of listOf(input).children) own.ariaSelected = String(own === option);
  input.setAttribute("aria-activedescendant", option?.id ?? "");
}

function close(input) {
  listOf(input).hidden = true;
  input.ariaExpanded = "false";
  mark(input, null);
}

function open(input) {
  const typed = input.value.trim();
  const offers = matches(typed).map((name) => [name, name]);
  if (typed && !offers.some(([name]) => name.toLowerCase() === typed.toLowerCase())) offers.push([typed, `New name: ${typed}`]);
  const list = listOf(input);
  list.replaceChildren(...offers.map(([name, words], at) => {
    const option = Object.assign(document.createElement("li"), { id: `${list.id}-${at}`, role: "option", textContent: words });
    option.dataset.name = name;
    return option;
  }));
  list.hidden = !offers.length;
  input.ariaExpanded = String(!list.hidden);
  mark(input, typed && "picksFirst" in input.dataset ? list.firstChild : null);
}

function take(input, option) {
  input.value = option.dataset.name;
  input.dispatchEvent(new Event("input", { bubbles: true }));
  close(input);
}

document.addEventListener("input", ({ target }) => isField(target) && open(target));
document.addEventListener("click", ({ target }) => isField(target) && open(target));
document.addEventListener("focusout", ({ target }) => isField(target) && listOf(target) && close(target));

document.addEventListener("mousedown", (event) => {
  const option = event.target.closest("[role=option]");
  if (!option) return;
  event.preventDefault();  // the field keeps the focus
  const input = option.closest(".field").querySelector("input");
  take(input, option);
  if ("picksFirst" in input.dataset) input.form.requestSubmit();
});

document.addEventListener("keydown", (event) => {
  const input = event.target;
  if (!isField(input) || event.isComposing) return;
  const list = listOf(input);
  const marked = list.hidden ? null : list.querySelector("[aria-selected=true]");
  if (event.key === "ArrowDown" || event.key === "ArrowUp") {
    event.preventDefault();
    if (list.hidden) open(input);
    const isDown = event.key === "ArrowDown";
    mark(input, isDown ? marked?.nextSibling ?? list.firstChild : marked?.previousSibling ?? list.lastChild);
  } else if (event.key === "Enter" && marked) {
    take(input, marked);  // and the form is sent as usual
  } else if (event.key === "Escape") {
    close(input);
    document.querySelector("[data-focus]")?.focus();
  }
});
