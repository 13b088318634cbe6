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

// An iPad calls itself a Mac, so a Mac with a touch screen gets the iPad's steps first.
const [mac, ipad] = ["macos", "ios"].map((id) => document.getElementById(id));
if (mac?.open && navigator.maxTouchPoints > 1) {
  mac.before(ipad);
  [mac.open, ipad.open] = [false, true];
}
