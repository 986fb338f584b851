// 1, 2 and 3 press the three buttons. A key that is held down votes once.
"use strict";

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.repeat || !/^[1-3]$/.test(event.key)) return;
  document.querySelector(`#ballot [aria-keyshortcuts="${event.key}"]`)?.click();
});
