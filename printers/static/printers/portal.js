// Adds copy buttons. Without this script, one click selects the text.
for (const box of document.querySelectorAll(".copyable")) {
  const code = box.querySelector("code");
  const button = box.querySelector("button");
  button.hidden = false;
  button.addEventListener("click", async () => {
    getSelection().selectAllChildren(code);
    // Browsers offer the clipboard API over HTTPS only.
    if (navigator.clipboard) await navigator.clipboard.writeText(code.textContent);
    else document.execCommand("copy");
    button.textContent = "Copied";
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
}
