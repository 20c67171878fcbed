const body = document.querySelector("#runs tbody");
const search = document.querySelector("#search");
const boxes = [...document.querySelectorAll("input.verdict")];

function filter() {
  const wanted = boxes.filter((box) => box.checked).map((box) => box.value);
  const words = search.value.toLowerCase().split(" ");
  for (const row of body.rows) {
    const text = row.textContent.toLowerCase();
    row.hidden = !wanted.includes(row.dataset.verdict) || !words.every((word) => text.includes(word));
  }
}

function sortBy(heading) {
  const way = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", way > 0 ? "ascending" : "descending");
  const text = (row) => row.cells[heading.cellIndex].textContent.trim();
  const isNumber = heading.classList.contains("number");
  const compare = (a, b) => (isNumber ? parseFloat(a) - parseFloat(b) : a.localeCompare(b, "en", { numeric: true }));
  // Empty cells come last, whichever way.
  body.append(...[...body.rows].sort((a, b) => !text(a) - !text(b) || way * compare(text(a), text(b)) || 0));
}

for (const input of [search, ...boxes]) input.addEventListener("input", filter);
for (const heading of document.querySelectorAll("#runs th")) heading.addEventListener("click", () => sortBy(heading));
