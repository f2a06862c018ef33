// Arithmatex leaves each formula as \( ... \) in a span, or \[ ... \] in a div.
for (const formula of document.querySelectorAll(".arithmatex")) {
  const displayMode = formula.tagName === "DIV";
  katex.render(formula.textContent.trim().slice(2, -2), formula, { displayMode, throwOnError: false });
}
