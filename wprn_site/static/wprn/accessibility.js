// Adds the names and roles that Django's own admin leaves out, for screen readers.
// It waits for "load", because Django builds some of its widgets only then.
addEventListener("load", () => {
  document.getElementById("searchbar")?.setAttribute("aria-label", "Search");
  for (const icon of document.querySelectorAll(".help-tooltip[aria-label]")) {
    icon.setAttribute("role", "img");
  }
  // A table of inline forms has columns without a heading. A plain cell needs none.
  for (const heading of document.querySelectorAll(".inline-group thead th")) {
    if (!heading.textContent.trim()) heading.setAttribute("role", "cell");
  }
});
