// Without this script the overview still works, but Compare takes the runs in the page's order.
"use strict";

// Ticks are kept in the order that they were made, across pages and filters: the first is the baseline.
function setUpCompare(form) {
  const boxes = [...document.querySelectorAll("input[form=compare]")];
  const status = form.querySelector("[role=status]");
  const hint = status.textContent;
  const stored = () => JSON.parse(sessionStorage.getItem("ticked") ?? "[]");
  const show = (ids) => {
    sessionStorage.setItem("ticked", JSON.stringify(ids));
    for (const box of boxes) {
      box.checked = ids.includes(box.value);
      box.disabled = !box.checked && ids.length >= Number(form.dataset.most);
    }
    form.querySelector(".primary").disabled = ids.length < 2;
    form.querySelector("[type=reset]").hidden = !ids.length;
    status.textContent = ids.length ? `${ids.length} ticked. The baseline is ${ids[0]}.` : hint;
  };
  for (const box of boxes) {
    box.addEventListener("change", () => {
      const others = stored().filter((id) => id !== box.value);
      show(box.checked ? [...others, box.value] : others);
    });
  }
  form.addEventListener("reset", () => show([]));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const query = new URLSearchParams(stored().map((id) => ["ids", id]));
    sessionStorage.removeItem("ticked");
    location.assign(`${form.action}?${query}`);
  });
  addEventListener("pageshow", () => show(stored()));
  show(stored());
}

// Offer only the outputs of experiments on the chosen dataset.
function setUpRun(form) {
  const { dataset, outputs_from: outputs } = form.elements;
  const narrow = () => {
    for (const group of outputs.querySelectorAll("optgroup")) {
      group.hidden = group.disabled = group.dataset.dataset !== dataset.value;
    }
    if (outputs.selectedOptions[0].parentElement.disabled) outputs.value = "";
  };
  dataset.addEventListener("change", narrow);
  narrow();
}

document.querySelectorAll("#compare").forEach(setUpCompare);
document.querySelectorAll("#run form").forEach(setUpRun);
