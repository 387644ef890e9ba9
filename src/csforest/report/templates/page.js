"use strict";

function embedded(id) {
  const element = document.getElementById(id);
  return element && JSON.parse(element.textContent);
}

// Say what became of a row that the table does not list. `others` is null for a large batch.
function onUnlisted(query, others, isAnyShown) {
  const at = others ? others.ids.findIndex((id) => id.toLowerCase() === query) : -1;
  if (at >= 0) return `${others.ids[at]} is not listed here. ${others.answers[others.of[at]]}`;
  const mayBeId = /\d/.test(query) && !/[\s=]/.test(query);
  if (others ? isAnyShown : isAnyShown && !mayBeId) return "";
  return `No listed row has the id “${query}”. The file of results (-o) has every row.`;
}

for (const box of document.querySelectorAll(".sortable")) {
  const body = box.querySelector("tbody");
  const rows = [...body.rows];
  const headings = [...box.querySelectorAll("th")];
  const search = box.querySelector("input");
  const lower = (cell) => cell.textContent.toLowerCase();
  const unlisted = box.closest("#review") && embedded("unlisted");
  let exact;  // the row whose id was typed, which is moved to the top

  // "name=value" matches one column exactly; any other text matches anywhere in a row.
  const filter = () => {
    const query = search.value.trim().toLowerCase();
    const [name, ...value] = query.split("=");
    const column = value.length ? headings.findIndex((th) => lower(th) === name.trim()) : -1;
    for (const row of rows) {
      row.hidden = column >= 0
        ? lower(row.cells[column]) !== value.join("=").trim()
        : ![...row.cells].some((cell) => lower(cell).includes(query));
    }
    if (exact) body.append(...rows);
    exact = rows.find((row) => lower(row.cells[0]) === query);
    if (exact) body.prepend(exact);
    const shown = rows.filter((row) => !row.hidden).length;
    box.querySelector("output").textContent = `${shown.toLocaleString("en")} row${shown === 1 ? "" : "s"}`;
    const note = box.querySelector(".unlisted");
    const isSought = unlisted && query && !exact && column < 0;
    note.textContent = isSought ? onUnlisted(query, unlisted.rows, shown > 0) : "";
    note.hidden = !note.textContent;
  };
  search.addEventListener("input", filter);
  filter();

  // A link to a row must reach it, even if the filter hides it.
  for (const link of document.querySelectorAll('a[href^="#row-"]')) {
    link.addEventListener("click", () => { search.value = ""; filter(); });
  }

  const words = new Intl.Collator(undefined, { numeric: true });
  const number = (text) => Number(text.split(" ±")[0].replaceAll(",", "").replace(/%$/, ""));
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    rows.sort((first, second) => {
      const [a, b] = [first, second].map((row) => row.cells[column].textContent);
      if (!a || !b) return !a - !b;  // empty cells go last either way
      return sign * (number(a) - number(b) || words.compare(a, b));
    });
    body.append(...rows);
  }));
}

// Names and strikes are kept in the browser, under a key that only this sheet has.
function keepAnswers(inputs, key) {
  const valueOf = (input) => (input.type === "checkbox" ? input.checked : input.value.trim());
  const list = document.getElementById("classes");
  const known = [...list.options].map((option) => option.value);
  const offerNames = () => {
    const typed = inputs.filter((input) => input.type === "text").map(valueOf).filter(Boolean);
    list.replaceChildren(...[...new Set([...typed, ...known])].map((name) => new Option("", name)));
  };
  const stored = () => JSON.parse(localStorage.getItem(key)) ?? {};
  const restore = () => {
    const answers = stored();
    for (const input of inputs) {
      if (input.type === "checkbox") input.checked = Boolean(answers[input.dataset.line]);
      else input.value = answers[input.dataset.line] ?? "";
    }
    offerNames();
  };
  const trying = (step) => () => {
    try {
      step();
    } catch {
      document.getElementById("unkept").hidden = false;
    }
  };
  for (const input of inputs) {
    input.addEventListener("change", offerNames);
    input.addEventListener("input", trying(() => {
      localStorage.setItem(key, JSON.stringify({ ...stored(), [input.dataset.line]: valueOf(input) }));
    }));
  }
  window.addEventListener("storage", trying(restore));  // the same page in another tab
  trying(restore)();
}

// The review sheet: its first column takes a group's name, and its fourth a mark to skip a row.
function downloadSheet(inputs) {
  const [header, ...lines] = embedded("cells");
  for (const input of inputs) {
    const line = lines[input.dataset.line];
    const name = input.value.trim();
    if (input.type === "checkbox") line[3] = input.checked ? "x" : "";
    else line[0] = /^[=+\-@＝＋－＠]/.test(name) && Number.isNaN(Number(name)) ? `'${name}` : name;
  }
  const quoted = (cell) => `"${cell.replaceAll('"', '""')}"`;
  const text = [header, ...lines].map((line) => line.map(quoted).join(",")).join("\r\n");
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([`\ufeff${text}\r\n`], { type: "text/csv" }));
  link.download = "review.csv";
  link.click();
}

const sheet = document.getElementById("sheet");
if (sheet) {
  const inputs = [...document.querySelectorAll("input[data-line]")];
  keepAnswers(inputs, `csforest ${sheet.dataset.digest}`);
  sheet.addEventListener("click", () => downloadSheet(inputs));
}
