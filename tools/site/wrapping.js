// Decides where long lines may wrap; style.css does the rest. Code and sentences wrap, with a hanging indent.
// Text that is aligned in columns would be unreadable if it wrapped, so it scrolls sideways in a box of its own.
(() => {
  const GAP = /\S {2,}(?=\S)/g; // what separates two columns
  const WIDEST_LABEL = 16; // if the last column starts this early, its text can wrap below itself
  const LONG_CELL = 22; // a table cell of more characters holds a sentence

  const indentOf = (line) => line.match(/^ */)[0].length;
  const lastColumnOf = (line) => Math.max(0, ...[...line.matchAll(GAP)].map((gap) => gap.index + gap[0].length));
  const wordEnds = (line) => [...line.matchAll(/\S+/g)].map((word) => word.index + word[0].length);

  // Two rows of a table both have gaps. Two rows of a matrix have their numbers in the same places.
  function areAligned(above, below) {
    if (lastColumnOf(above) && lastColumnOf(below)) return true;
    const [upper, lower] = [wordEnds(above), wordEnds(below)];
    if (upper.length < 3 || upper.length !== lower.length) return false;
    return upper.every((end, k) => Math.abs(end - lower[k]) <= 1);
  }

  // The lines in groups: each table is one group, and any other line is a group by itself.
  function groupsOf(lines) {
    const groups = [];
    lines.forEach((line, k) => {
      if (k && areAligned(lines[k - 1], line)) groups.at(-1).push(line);
      else groups.push([line]);
    });
    return groups;
  }

  function block(className, text, hangingIndent) {
    const span = Object.assign(document.createElement("span"), { className, textContent: `${text}\n` });
    if (hangingIndent) span.style.setProperty("--hang", hangingIndent);
    return span;
  }

  function blocksOf(group) {
    if (group.length === 1) return [block("line", group[0], indentOf(group[0]) + 2)];
    const lastColumn = Math.max(...group.map(lastColumnOf));
    if (lastColumn && lastColumn <= WIDEST_LABEL) return group.map((line) => block("line", line, lastColumn));
    return [block("columns", group.join("\n"))];
  }

  for (const output of document.querySelectorAll("pre.output")) {
    output.replaceChildren(...groupsOf(output.textContent.split("\n")).flatMap(blocksOf));
  }

  for (const line of document.querySelectorAll(".highlight:not(.language-text) code > span[id]")) {
    line.classList.add("line");
    line.style.setProperty("--hang", indentOf(line.textContent) + 2);
  }

  // In a narrow table, a mean stays with its spread, an interval stays whole, and a sentence keeps some width.
  for (const cell of document.querySelectorAll("div.output td")) {
    if (cell.childElementCount) continue;
    const keptTogether = /\S+ ± \S+|\d : \d|\[[^\]\s]+, [^\]\s]+\]|\d%? to [-+]?\d/g;
    cell.textContent = cell.textContent.replace(keptTogether, (part) => part.replaceAll(" ", "\u00a0"));
    cell.classList.toggle("sentence", cell.textContent.length > LONG_CELL && /\p{L}{3}/u.test(cell.textContent));
  }
})();
