// "/" goes to the search box; "j" and "k" walk the examples, which Enter opens.
"use strict";

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("input, select, textarea")) return;
  const step = { j: 1, k: -1 }[event.key];
  let next = null;
  if (event.key === "/") {
    next = document.querySelector("input[type=search]");
  } else if (step) {
    const examples = [...document.querySelectorAll("details.example")];
    const at = examples.indexOf(event.target.closest("details.example"));
    next = examples[at < 0 ? 0 : at + step]?.querySelector("summary");
  }
  if (next) {
    event.preventDefault();
    next.focus();
  }
});
