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

// Shows the steps for the real system first, if the browser has named another one.
function correct(namedId, realId) {
  const [named, real] = [namedId, realId].map((id) => document.getElementById(id));
  if (!named?.open || !real) return;
  named.before(real);
  [named.open, real.open] = [false, true];
}

// An iPad calls itself a Mac, and an Android tablet calls itself a Linux PC.
if (navigator.maxTouchPoints > 1) correct("macos", "ios");
if (matchMedia("(pointer: coarse)").matches) correct("linux", "android");
// An ARM PC calls itself x64. Only Edge and Chrome tell the truth, and only over HTTPS.
navigator.userAgentData?.getHighEntropyValues(["architecture"]).then(({ architecture }) => {
  if (architecture === "arm") correct("windows", "windows_arm");
});
