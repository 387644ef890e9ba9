"use strict";
for (const box of document.querySelectorAll(".sortable")) {
  const body = box.querySelector("tbody");
  const rows = [...body.rows];
  const headings = [...box.querySelectorAll("th")];
  const search = box.querySelector("input");
  const lower = (cell) => cell.textContent.toLowerCase();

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
    const shown = rows.filter((row) => !row.hidden).length;
    box.querySelector("output").textContent = `${shown.toLocaleString("en")} row${shown === 1 ? "" : "s"}`;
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


// The review sheet: its first column takes a group's name, and its fourth a mark to skip a row.
document.getElementById("sheet")?.addEventListener("click", () => {
  const [header, ...lines] = JSON.parse(document.getElementById("cells").textContent);
  for (const input of document.querySelectorAll("input[data-line]")) {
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
});
