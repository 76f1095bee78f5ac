for (const table of document.querySelectorAll("table")) {
  const headers = [...table.tHead.rows[0].cells];
  const body = table.tBodies[0];
  const collator = new Intl.Collator(undefined, { numeric: true });
  headers.forEach((header, column) => header.addEventListener("click", () => {
    const ascending = header.getAttribute("aria-sort") !== "ascending";
    headers.forEach((other) => other.removeAttribute("aria-sort"));
    header.setAttribute("aria-sort", ascending ? "ascending" : "descending");
    const rows = [...body.rows].map((row) => {
      const cell = row.cells[column];
      return { row, text: cell.textContent, value: Number(cell.dataset.value) };
    });
    // Empty cells stay last in both directions.
    rows.sort((a, b) => !a.text - !b.text
      || (ascending ? 1 : -1) * (Number.isNaN(a.value - b.value) ? collator.compare(a.text, b.text) : a.value - b.value));
    body.replaceChildren(...rows.map(({ row }) => row));
  }));
}
