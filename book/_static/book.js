// Browsers may break a line between a formula and its punctuation. This holds the two together.
window.addEventListener("load", async () => {
  await window.MathJax?.startup?.promise;
  for (const math of document.querySelectorAll("article mjx-container:not([display])")) {
    const formula = math.closest("span.math") ?? math;
    const { previousSibling: before, nextSibling: after } = formula;
    const held = document.createElement("span");
    held.style.whiteSpace = "nowrap";
    formula.replaceWith(held);
    held.append(take(before, /\($/), formula, take(after, /^(th\b)?[,.;:?)]*/));
  }
});

// Remove what matches from a text node, and return it.
function take(node, pattern) {
  if (node?.nodeType !== Node.TEXT_NODE) return "";
  const [found] = node.data.match(pattern) ?? [""];
  node.data = node.data.replace(pattern, "");
  return found;
}
