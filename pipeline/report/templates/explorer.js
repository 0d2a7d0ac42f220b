// The frontier to explore. Its data comes from report/explorer.py.
const explorer = (() => {
  const data = JSON.parse(document.getElementById("explorer-data").textContent);
  const form = document.getElementById("explorer-controls");
  const names = Object.fromEntries(data.metrics);
  const metrics = data.metrics.map(([name]) => name);
  const picked = new Set();
  const [BLUE, GREY, INK, GREEN] = ["#0072b2", "#aab2bd", "#1c2430", "#007a59"];
  const SHAPES = { "Within the limits": "circle", "Beyond them": "circle", "Cannot be recommended": "cross" };
  let view;

  const percent = (lift) => {
    if (lift === null || lift === undefined) return "n/a";
    const text = Math.abs(100 * lift).toFixed(1);
    return `${lift < 0 && Number(text) ? "−" : "+"}${text}%`;
  };
  const element = (tag, properties = {}, ...children) => {
    const node = Object.assign(document.createElement(tag), properties);
    node.append(...children);
    return node;
  };
  const field = (name) => form.elements[name];
  const place = () => field("placement")?.value ?? 0;
  const liftsUnder = (response) => data.lifts[response]?.[place()] ?? {};
  const figures = (lifts, metric) => lifts[metrics.indexOf(metric)];
  const limit = (metric) => {
    const box = field(`limit-${metric}`);
    return box && box.value !== "" ? Number(box.value) / 100 : Infinity;
  };

  // As for the recommendation, each limit holds at the cautious end of its interval.
  function brokenLimits(number, response) {
    return [...new Set(["fixed", response])].flatMap((horizon) => {
      const lifts = liftsUnder(horizon)[number];
      return metrics.filter((metric) => lifts && (metric !== "revenue" || horizon === "fixed")).flatMap((metric) => {
        const [lift, low] = figures(lifts, metric);
        const least = low ?? lift ?? 0;
        return least + 1e-9 >= -limit(metric) ? [] : [`${names[metric]} could change by ${percent(least)}${horizon === "fixed" ? " on launch day" : ""}.`];
      });
    });
  }

  function points() {
    const response = field("response").value;
    return Object.entries(liftsUnder(response)).map(([key, lifts]) => {
      const [number, policy] = [Number(key), data.policies[key]];
      const isBarred = policy.barred || (policy.isFirstPrice && response === "fixed");
      const kind = Object.keys(SHAPES)[isBarred ? 2 : brokenLimits(number, response).length ? 1 : 0];
      const [x, y, revenue] = [field("x").value, field("y").value, "revenue"].map((metric) => figures(lifts, metric)[0]);
      const shown = metrics.map((metric) => [names[metric], percent(figures(lifts, metric)[0])]);
      return { number, kind, x, y, revenue, isBarred, tip: { Policy: policy.words, ...Object.fromEntries(shown) } };
    });
  }

  function frontier(rows) {
    let highest = -Infinity;
    const sorted = rows.filter((row) => !row.isBarred).sort((a, b) => b.x - a.x || b.y - a.y);
    return sorted.filter((row) => row.y > highest && ((highest = row.y), true));
  }

  function chart(all, best) {
    const [across, up] = [field("x").value, field("y").value];
    const known = all.filter((row) => row.x !== null && row.y !== null);
    const edge = frontier(known);
    // Ruinous policies would squeeze the frontier into a corner.
    const gainers = edge.filter((row) => row.x >= 0 || row.y >= 0);
    const floor = (axis) => 1.3 * Math.min(0, ...gainers.map((row) => row[axis])) - 0.03;
    const [left, bottom] = [floor("x"), floor("y")];
    const marked = (row) => picked.has(row.number) || [0, best, data.candidate].includes(row.number);
    const near = (row) => known.length <= 20 || marked(row) || (row.x >= left && row.y >= bottom);
    const axis = (name, metric) => ({
      field: name, type: "quantitative", title: `Change in ${names[metric].toLowerCase()}`, axis: { format: "+.1~%" },
    });
    const encoding = { x: axis("x", across), y: axis("y", up) };
    const layer = (values, mark, more = {}) => ({ data: { values }, mark, encoding: { ...encoding, ...more } });
    const only = (number) => known.filter((row) => row.number === number);
    // A label goes to the left of its point where the right has no room for it.
    const label = (number, text, color, dx, dy) => {
      const fits = `${dx > 0} && scale('x', datum.x) + ${dx + 7 * text.length} < width || scale('x', datum.x) < ${7 * text.length}`;
      const side = { dx: { expr: `${fits} ? 12 : -12` }, align: { expr: `${fits} ? 'left' : 'right'` } };
      return layer(only(number), { type: "text", text, color, dy, ...side, fontWeight: 600, fontSize: 12 });
    };
    const kind = (range) => ({ field: "kind", type: "nominal", scale: { domain: Object.keys(SHAPES), range } });
    const layers = [
      layer(edge.filter(near), { type: "line", color: BLUE, strokeWidth: 1.5, opacity: 0.5 }),
      layer(known.filter(near), { type: "point", filled: true, size: known.length > 80 ? 30 : 60, opacity: 0.85, cursor: "pointer" }, {
        color: kind([BLUE, GREY, GREY]), shape: kind(Object.values(SHAPES)), tooltip: { field: "tip" },
      }),
      layer(known.filter((row) => picked.has(row.number)), { type: "point", shape: "square", size: 170, color: INK }),
      layer(only(0), { type: "point", shape: "diamond", filled: true, size: 150, color: INK, opacity: 1 }),
      label(0, "Today", INK, -8, 13),
      layer(only(data.candidate), { type: "point", size: 300, color: INK, strokeWidth: 2 }),
      label(data.candidate, data.isRecommended ? "Recommended" : "Best candidate", INK, 12, best === data.candidate ? -14 : 0),
      layer(only(best), { type: "point", size: 170, color: GREEN, strokeWidth: 3 }),
      label(best, "Best at your limits", GREEN, 12, best === data.candidate ? -28 : -14),
    ];
    for (const [name, metric] of [["x", across], ["y", up]]) {
      if (metric !== "revenue" && limit(metric) < 1) {
        const mark = { type: "rule", color: "#6b7686", strokeDash: [4, 4] };
        layers.unshift({ data: { values: [{ [name]: -limit(metric) }] }, mark, encoding: { [name]: encoding[name] } });
      }
    }
    return {
      width: "container", height: 380, autosize: { type: "fit-x", contains: "padding" },
      config: { ...data.style, legend: { ...data.style.legend, labelLimit: 0, columns: form.clientWidth < 450 ? 2 : 3 } },
      layer: layers.filter((each) => each.data.values.length),
    };
  }

  function cell(lifts, metric, isRough) {
    if (!lifts) return element("td", { className: "n" }, "not run");
    const [lift, low, high, least, most] = figures(lifts, metric);
    const spans = [[low, high, ""], [least, most, isRough ? "" : "range "]].filter(([end]) => end !== null);
    const small = spans.map(([from, to, word]) => element("small", {}, `${word}${percent(from)} to ${percent(to)}`));
    // The longer label takes a line of its own, or the table would outgrow the page.
    if (isRough && least !== null) small.at(-1).prepend("rough range", element("br"));
    return element("td", { className: "n" }, percent(lift), ...small);
  }

  async function copy(number) {
    const box = document.getElementById("explorer-config");
    box.value = data.policies[number].config;
    box.rows = box.value.split("\n").length;
    box.parentElement.hidden = false;
    box.focus();
    box.select();
    const copied = await navigator.clipboard?.writeText(box.value).then(() => true, () => false);
    document.getElementById("explorer-copied").textContent = copied ? "Copied." : "Selected, for you to copy.";
  }

  function compare(best) {
    const lifts = liftsUnder(field("response").value);
    const roles = new Map([...picked].map((number) => [number, []]));
    const candidate = data.isRecommended ? "Recommended" : "Best candidate";
    for (const [number, role] of [[data.candidate, candidate], [best, "Best at your limits"]]) {
      if (number) roles.set(number, [...(roles.get(number) ?? []), role]);
    }
    const rows = [...roles].sort(([, a], [, b]) => b.length - a.length).map(([number, its]) => {
      const { words, barred } = data.policies[number];
      const [broken] = brokenLimits(number, field("response").value);
      const button = (text, onclick) => element("button", { type: "button", onclick, ariaLabel: `${text}: ${words}` }, text);
      const remove = () => {
        picked.delete(number);
        field("policy").focus();
        draw();
      };
      return element("tr", {},
        element("td", { className: "rule" }, element("b", {}, its.join(", ") || "Picked"), element("div", {}, words), element("small", {}, barred ?? (broken ? `Beyond the limits: ${broken}` : "")),
          element("div", { className: "actions" }, button("Copy config", () => copy(number)), ...(picked.has(number) ? [button("Remove", remove)] : []))),
        ...metrics.map((metric) => cell(lifts[number], metric, data.rough[field("response").value]?.includes(Number(number)))));
    });
    document.getElementById("explorer-rows").replaceChildren(...rows);
  }

  async function draw() {
    const all = points().sort((a, b) => b.revenue - a.revenue || a.number - b.number);
    const best = all.find((row) => row.kind === Object.keys(SHAPES)[0] && row.number && row.revenue > 5e-4);
    const chosen = (name) => field(name)?.selectedOptions[0].text ?? data.placements[0];
    const limits = metrics.filter((metric) => limit(metric) < Infinity)
      .map((metric) => `${field(`limit-${metric}`).value}% of ${names[metric].toLowerCase()}${metric === "revenue" ? " on launch day" : ""}`);
    document.getElementById("explorer-view").textContent =
      `${chosen("response")}. ${chosen("placement")}. ${all.length - 1} policies. May lose ${limits.join(", ") || "any amount"}.`;
    const scope = Number(place()) ? `on ${chosen("placement")}` : "on all auctions";
    document.getElementById("explorer-scope").textContent = scope;
    document.getElementById("explorer-best").textContent = best
      ? `Best at your limits: ${data.policies[best.number].words}. Revenue ${percent(best.revenue)} ${scope}.`
      : "No policy earns more within these limits.";
    const before = field("policy").value;
    field("policy").replaceChildren(...all.filter((row) => row.number).map((row) =>
      new Option(`${percent(row.revenue)}  ${data.policies[row.number].words}`, row.number, false, `${row.number}` === before)));
    compare(best?.number);
    const drawn = await vegaEmbed("#explorer-chart", chart(all, best?.number), { actions: false, renderer: "svg" });
    view?.finalize();
    view = drawn.view.addEventListener("click", (_, item) => {
      const number = item?.datum?.number;
      if (number && !picked.delete(number)) picked.add(number);
      if (number) draw();
    });
  }

  form.addEventListener("submit", (event) => event.preventDefault());
  form.addEventListener("reset", () => setTimeout(draw));
  form.addEventListener("input", ({ target }) => {
    const twin = form.elements[target.dataset.twin];
    if (twin) twin.value = target.value === "" ? twin.max : target.value;
    if (target.name !== "policy") draw();
  });
  document.getElementById("explorer-add").addEventListener("click", () => {
    if (field("policy").value) picked.add(Number(field("policy").value));
    draw();
  });
  return { draw };
})();
