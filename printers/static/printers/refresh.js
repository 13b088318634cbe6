// Keeps changing states up to date, such as a job that is waiting. Only elements that the server
// has marked are rewritten, so typed input and ticked boxes stay. See admin/_refreshing.py.
"use strict";
{
  const FIRST_DELAY = 1000;
  const LONGEST_DELAY = 10000;
  let delay = FIRST_DELAY;
  let timer;

  function update(shown, fresh) {
    if (fresh && shown.innerHTML !== fresh.innerHTML) {
      const focused = shown.contains(document.activeElement) && document.activeElement.outerHTML;
      shown.replaceChildren(...fresh.childNodes);
      [...shown.querySelectorAll("a, button")].find((each) => each.outerHTML === focused)?.focus();
      delay = FIRST_DELAY;
    }
    if (!fresh) shown.textContent = "This was deleted, or you may no longer view it.";
    if (!fresh?.dataset.refresh) delete shown.dataset.refresh;
  }

  async function refresh() {
    const changing = [...document.querySelectorAll("[data-refresh]")];
    if (document.hidden || !changing.length) return;
    const keys = changing.map((each) => each.dataset.key ?? "").join();
    delay = Math.min(delay * 1.5, LONGEST_DELAY);
    try {
      const url = `${changing[0].dataset.refresh}?keys=${keys}`; // A page has only one such URL.
      const response = await fetch(url, { redirect: "manual" });
      if (response.type === "opaqueredirect") {
        // The session has ended. Keep asking, because the user may log in again in another tab.
        for (const shown of changing) shown.textContent = "Log in again to see the current state.";
      } else if (response.status < 500) {
        const page = new DOMParser().parseFromString(await response.text(), "text/html");
        for (const shown of changing) update(shown, page.getElementById(shown.id));
      }
    } catch {
      // The server cannot be reached, perhaps because it is restarting. Try again later.
    }
    schedule(delay);
  }

  function schedule(milliseconds) {
    clearTimeout(timer);
    timer = setTimeout(refresh, milliseconds);
  }

  document.addEventListener("DOMContentLoaded", () => schedule(delay));
  document.addEventListener("visibilitychange", () => schedule(0));
}
