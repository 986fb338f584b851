// Loaded before the page is drawn, so that a chosen theme never flashes the other one.
"use strict";

document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "";

document.addEventListener("DOMContentLoaded", () => {
  const button = document.getElementById("theme");
  const system = matchMedia("(prefers-color-scheme: dark)");
  const root = document.documentElement.dataset;
  const other = () => ((root.theme ? root.theme === "dark" : system.matches) ? "light" : "dark");
  const label = () => (button.textContent = other() === "dark" ? "Dark" : "Light");
  button.addEventListener("click", () => {
    root.theme = other();
    localStorage.setItem("theme", root.theme);
    label();
  });
  system.addEventListener("change", label);
  label();
  button.hidden = false;
});
