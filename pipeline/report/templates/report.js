const charts = JSON.parse(document.getElementById("charts").textContent);

Promise.all(
  Object.entries(charts).map(([name, spec]) =>
    vegaEmbed(document.getElementById(name), spec, { actions: false, renderer: "svg" }),
  ),
).then(() => document.body.classList.add("drawn"));
