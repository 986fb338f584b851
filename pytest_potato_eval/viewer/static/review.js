// A digit picks a choice of the first question, and Ctrl+Enter saves.
"use strict";

document.addEventListener("keydown", (event) => {
  const form = document.getElementById("answers");
  if (!form || event.altKey) return;
  if (event.ctrlKey || event.metaKey) {
    if (event.key === "Enter" && !event.repeat) form.requestSubmit();
  } else if (/^[1-9]$/.test(event.key) && !event.target.matches("textarea, input:not([type=radio])")) {
    const choice = form.querySelector(`[aria-keyshortcuts="${event.key}"]`);
    choice?.click();
    choice?.focus();
  }
});
