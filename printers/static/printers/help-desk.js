// Makes Test connection use the device address that is typed in the printer's form, and keeps the
// help desk buttons from discarding unsaved edits. Without this script they use the saved printer.
const printerForm = document.getElementById("printer_form");
const helpDesk = document.getElementById("help-desk");
const result = document.getElementById("test-result");
let isEdited = Boolean(document.querySelector(".errornote"));

function show(tone, text) {
  result.hidden = false;
  result.className = `finding ${tone}`;
  result.textContent = text;
}

async function testConnection(button) {
  const body = new FormData(printerForm);
  body.set("test_connection", "");
  button.disabled = true;
  show("neutral", "Contacting the device…");
  try {
    const headers = { Accept: "application/json" };
    const answer = await (await fetch(helpDesk.action, { method: "POST", body, headers })).json();
    show(answer.tone, answer.message);
  } catch {
    show("bad", "The test did not run. You may have been logged out. Your edits are still here.");
  }
  button.disabled = false;
}

printerForm.addEventListener("input", () => (isEdited = true));
helpDesk.addEventListener("submit", (event) => {
  if (!isEdited) return;
  event.preventDefault();
  if (event.submitter.name === "test_connection") testConnection(event.submitter);
  else show("warning", "Save your changes first, or reload the page to discard them.");
});
