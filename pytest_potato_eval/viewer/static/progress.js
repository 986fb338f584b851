// Follows a run. Once it has ended, loading this address again leads to its result.
"use strict";

async function follow() {
  let state = { running: true };
  try {
    const response = await fetch(location.pathname);
    state = await response.json();
  } catch {
    // The viewer may be restarting: ask again.
  }
  if (!state.running) return location.replace(location.pathname);
  if ("done" in state) {
    document.querySelector("progress").value = state.done;
    document.getElementById("done").textContent = state.done.toLocaleString("en");
  }
  setTimeout(follow, 400);
}

follow();
