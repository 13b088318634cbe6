// Adds the names and roles that Django's own admin leaves out, for screen readers.
// Django builds some widgets on "load", and jQuery builds others from a timer, so this runs last.
addEventListener("load", () => setTimeout(addNames));

function addNames() {
  document.getElementById("searchbar")?.setAttribute("aria-label", "Search");
  for (const icon of document.querySelectorAll(".help-tooltip[aria-label]")) {
    icon.setAttribute("role", "img");
  }
  // A field with autocompletion hides its <select>, and what stands in for it has no label.
  for (const select of document.querySelectorAll("select.select2-hidden-accessible")) {
    const label = select.labels[0];
    if (!label) continue;
    label.id ||= `${select.id}_label`;
    const box = select.nextElementSibling.querySelector("[role=combobox]");
    const value = box.querySelector("[role=textbox]");
    box.setAttribute("aria-labelledby", `${label.id} ${value?.id ?? ""}`);
    value?.removeAttribute("role");
    value?.removeAttribute("aria-readonly");
  }
  // A table of inline forms has columns without a heading. A plain cell needs none.
  for (const heading of document.querySelectorAll(".inline-group thead th")) {
    if (!heading.textContent.trim()) heading.setAttribute("role", "cell");
  }
}
