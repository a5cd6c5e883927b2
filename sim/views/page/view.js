// The view that the report and the live page share. Text only ever goes in as text.
const byId = (id) => document.getElementById(id);

function node(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function key(entries) {
  return entries.map(([colour, symbol, label]) => {
    const sign = node("b", symbol);
    sign.style.color = colour;
    return node("span", sign, label);
  });
}

function table(headings, rows) {
  const line = (tag, cells) => node("tr", ...cells.map((cell) => node(tag, cell)));
  return node("table", line("th", headings), ...rows.map((row) => line("td", row)));
}

const decibels = (level) => level === null ? "–" : `${level.toFixed(1).replace("-0.0", "0.0")} dB`;

function notchTable(frame) {
  const rows = (frame?.depths || []).map((levels, k) => {
    const { az_deg: az, el_deg: el } = frame.picture.notches[k], range = (ends) => `${ends[0].toFixed(1)} to ${ends[1].toFixed(1)}°`;
    return [`az ${range(az)}${el ? `, el ${range(el)}` : ""}`, ...levels.map(decibels)];
  });
  return rows.length ? [table(["Notch", "asked", "promised", "achieved"], rows)] : [];
}

function curveChoice(line, redraw) {
  const box = Object.assign(node("input"), { type: "checkbox", checked: !hiddenRoles.has(line.role) });
  box.onchange = () => {
    hiddenRoles[box.checked ? "delete" : "add"](line.role);
    redraw();
  };
  return node("label", box, ...key([[...ROLES[line.role], line.label]])[0].childNodes);
}

function bearings(jammers) {
  const place = (at) => `az ${at.az_deg.toFixed(1)}°${at.el_deg ? `, el ${at.el_deg.toFixed(1)}°` : ""}`;
  const how = (each) => each.az_deg_per_s === null ? "found" : "tracked";
  return (jammers || []).map((each) => `Jammer ${how(each)} at ${place(each)}${each.mirror ? ` or its image at ${place(each.mirror)}` : ""}`);
}

function showHeader(name, verdict, good, figures) {
  document.title = byId("name").textContent = name;
  byId("verdict").textContent = verdict;
  byId("verdict").className = good ? "" : "bad";
  byId("figures").replaceChildren(...figures.map(([label, value]) => node("div", node("dt", label), node("dd", value))));
}

function verdictOf(picture) {
  if (picture.calibrating) return "a probe for calibrating, which forms no beam";
  if (picture.blanked) return `BLANKED: ${picture.reason}`;
  if (picture.outdated) return "OUTDATED: the hardware has changed since this word was made";
  if (picture.acceptable) return "acceptable";
  return picture.final ? `NOT acceptable: ${picture.reason}` : "the search is still running";
}

function readings(frame) {
  if (!frame?.picture) return "No control word yet.";
  const { picture } = frame, { az_deg: az, el_deg: el } = picture.scan;
  const trigger = picture.id === null ? "" : `, trigger ${picture.id}`;
  return [
    ...picture.calibrating || picture.blanked ? [] : [`Beam az ${az.toFixed(1)}°, el ${el.toFixed(1)}°`],
    ...Object.entries(frame.readings).map(([label, text]) => `${label} ${text}`),
    `Word ${picture.seq} (${picture.probe ? "probe" : picture.source}${trigger}), ${picture.toggles} toggle${picture.toggles === 1 ? "" : "s"}`,
    ...frame.dwell ? [frame.dwell] : [],
    ...picture.late ? ["late"] : [],
    ...bearings(picture.jammers),
    verdictOf(picture),
  ].join(" · ");
}

function drawPatterns(array, frame) {
  const draw = array.linear ? drawCut : drawMap, picture = frame?.picture;
  draw(byId("pattern"), array, picture, frame?.jammers, picture?.levels);
  for (const axis of array.difference_axes) {
    if (!byId(axis)) {
      const canvas = Object.assign(node("canvas"), { id: axis, className: "difference" });
      byId("pictures").append(node("figure", node("figcaption", `The ${axis} difference channel, relative to the sum beam`), canvas));
    }
    draw(byId(axis), array, picture, frame?.jammers, picture?.difference[axis]);
  }
}

function drawCharts(model, cursor) {
  model.cursor = cursor;
  model.charts.forEach((chart, k) => {
    if (!byId(`chart-${k}`)) {
      const keys = chart.lines.map((line) => chart.choice ? curveChoice(line, () => drawCharts(model, model.cursor)) : key([[...ROLES[line.role], line.label]])[0]);
      const caption = node("figcaption", chart.title || chart.label.split(" (")[0], node("span", ...keys));
      const canvas = Object.assign(node("canvas"), { id: `chart-${k}`, role: "img", ariaLabel: `${chart.label} against time` });
      const note = chart.note ? [Object.assign(node("p", chart.note), { className: "note" })] : [];
      byId(chart.wide ? "charts" : "minor-charts").append(node("figure", caption, canvas, ...note));
    }
  });
  model.charts.forEach((chart, k) => drawChart(byId(`chart-${k}`), chart, model.span, cursor, model.marks));
}

// `model` has the array, the charts and the span of time.
function show(model, frame) {
  const { array } = model;
  byId("pictures").className = array.linear ? "linear" : "";
  byId("clock").textContent = frame ? `${frame.time_s.toFixed(2)} s` : "";
  byId("readings").textContent = readings(frame);
  byId("notches").replaceChildren(...notchTable(frame));
  byId("aperture-key").replaceChildren(...key([[BLUE, "■", frame?.picture?.gains ? `on, with its amplitude as its ${array.linear ? "height" : "area"}` : "on"], ["#bbb", "▪", "off"], [ORANGE, "■", "just toggled"], ["#000", "✕", "failed"], [RED, "▲", "stuck on"]]));
  const jammerKeys = frame?.jammers.length ? [[RED, array.linear ? "▼" : "◯", "jammer"], [RED, array.linear ? "▽" : "◌", "silent jammer"]] : [];
  if (array.sites.length) jammerKeys.push([RED, array.linear ? "■" : "□", "keep-out"]);
  if (frame?.picture?.jammers?.length) jammerKeys.push(["#000", "◇", "found or tracked"]);
  byId("pattern-key").replaceChildren(...key([["#000", "○", "beam"], array.linear ? [GREEN, "■", "notch"] : ["#000", "□", "notch, in white"], ...jammerKeys]));
  drawAperture(byId("aperture"), array, frame?.picture || frame?.broken);
  drawPatterns(array, frame);
  drawCharts(model, frame?.time_s);
}
