const charts = JSON.parse(document.getElementById("charts").textContent);

// A chart takes its width from its box, so a hidden one waits until it is shown.
async function draw() {
  document.body.classList.remove("drawn");
  const waiting = Object.entries(charts)
    .map(([name, spec]) => [document.getElementById(name), spec])
    .filter(([box]) => box && !box.closest("[hidden]"));
  for (const [box, spec] of waiting) spec.config.legend.columns = box.clientWidth < 450 ? 2 : 4;
  await Promise.all([
    typeof explorer === "object" && explorer.draw(),
    ...waiting.map(([box, spec]) => vegaEmbed(box, spec, { actions: false, renderer: "svg" })),
  ]);
  document.body.classList.add("drawn");
}

const buttons = document.querySelectorAll(".switch button");
for (const button of buttons) {
  button.addEventListener("click", () => {
    for (const other of buttons) other.setAttribute("aria-pressed", other.value === button.value);
    for (const part of document.querySelectorAll("[data-bidders]")) {
      part.hidden = part.dataset.bidders !== button.value;
    }
    draw();
  });
}
draw();
