// Drawing on canvases. The colours are Okabe and Ito's, and shapes differ as well as colours.
const BLUE = "#0072b2", ORANGE = "#e69f00", GREEN = "#009e73", RED = "#d55e00", GREY = "#999999";
const PURPLE = "#cc79a7", SKY = "#56b4e9";
const FULL_BAR = 0.85;  // of the plot's height, for an element at full gain
const hiddenRoles = new Set();
const ROLES = {
  main: [BLUE, "━"], filled_: [GREY, "━"], fixed_: [ORANGE, "━"],
  taylor_: [GREEN, "━"], phase_only_: [PURPLE, "━"], gain_phase_: [RED, "━"], mvdr_: [SKY, "━"], no_jammer_: ["#000", "┄"],
  sum: [BLUE, "━"], az_difference_: [PURPLE, "━"], el_difference_: [GREEN, "━"],
  beam: [GREY, "●"], notch: [GREEN, "■"], track: [SKY, "■"], truth: [RED, "━"],
  table: [BLUE, "●"], cache: [GREEN, "+"], optimised: [RED, "×"], adapted: [PURPLE, "◆"],
};
const BANDED = new Set(["main", "sum"]);
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];

const bytes = (text) => Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
const bit = (packed, k) => (packed[k >> 3] >> (7 - (k & 7))) & 1;
const extent = (values) => values.reduce(([a, b], v) => [Math.min(a, v), Math.max(b, v)], [Infinity, -Infinity]);

function toUv(azDeg, elDeg) {
  const az = azDeg * Math.PI / 180, el = elDeg * Math.PI / 180;
  return [Math.cos(el) * Math.sin(az), Math.sin(el)];
}

function ticks([low, high], wanted) {
  const rough = (high - low) / wanted, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((k) => k * power >= rough);
  const found = [];
  for (let k = Math.ceil(low / step); k * step <= high + 1e-9; k++) found.push(+(k * step).toPrecision(10));
  return found;
}

function shade(fraction) {
  const at = Math.min(fraction, 0.9999) * (VIRIDIS.length - 1), k = Math.floor(at);
  return VIRIDIS[k].map((c, i) => c + (VIRIDIS[k + 1][i] - c) * (at - k));
}

// Clears a canvas and draws its axes. Returns the context and the maps from data to pixels.
function axes(canvas, { x, y, xLabel, yLabel, square, log, xTicks, right = 14 }) {
  const width = canvas.clientWidth, height = canvas.clientHeight, scale = devicePixelRatio || 1;
  canvas.width = width * scale;
  canvas.height = height * scale;
  const pen = canvas.getContext("2d");
  pen.scale(scale, scale);
  const box = { left: 56, top: 10, width: Math.max(width - 56 - right, 20), height: height - 48 };
  if (square) {
    const unit = Math.min(box.width / (x[1] - x[0]), box.height / (y[1] - y[0]));
    Object.assign(box, { width: unit * (x[1] - x[0]), height: unit * (y[1] - y[0]) });
  }
  const px = (v) => box.left + (v - x[0]) / (x[1] - x[0]) * box.width;
  const py = (v) => box.top + (y[1] - v) / (y[1] - y[0]) * box.height;
  Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "center", textBaseline: "middle", strokeStyle: "#e4e4e4", fillStyle: "#333" });
  for (const v of xTicks || ticks(x, Math.max(box.width / 70, 2))) {
    pen.strokeRect(px(v), box.top, 0, box.height);
    pen.fillText(v, px(v), box.top + box.height + 11);
  }
  pen.fillText(xLabel, box.left + box.width / 2, box.top + box.height + 28);
  if (yLabel) {
    pen.save();
    pen.translate(10, box.top + box.height / 2);
    pen.rotate(-Math.PI / 2);
    pen.fillText(yLabel, 0, 0);
    pen.restore();
    pen.textAlign = "right";
    for (const v of ticks(y, Math.max(box.height / 32, 2)).filter((t) => !log || Number.isInteger(t))) {
      pen.strokeRect(box.left, py(v), box.width, 0);
      pen.fillText(log ? +(10 ** v).toPrecision(1) : v, box.left - 5, py(v));
    }
  }
  pen.textAlign = "center";
  pen.strokeStyle = GREY;
  pen.strokeRect(box.left, box.top, box.width, box.height);
  return { pen, px, py, box };
}

function stroke(pen, points, colour, width) {
  pen.beginPath();
  points.forEach(([x, y]) => pen.lineTo(x, y));
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" });
  pen.stroke();
}

function mark(pen, symbol, x, y, colour, size = 17) {
  Object.assign(pen, { font: `${size}px system-ui, sans-serif`, strokeStyle: "#fff", lineWidth: size > 14 ? 3 : 0.1, fillStyle: colour });
  pen.strokeText(symbol, x, y);
  pen.fillText(symbol, x, y);
}

function drawGainScale(pen, box, linear, side) {
  [0, -3, -6, -12, -20].forEach((db, k) => {
    const amplitude = 10 ** (db / 20), wide = Math.min(side, 30) * Math.sqrt(amplitude);
    const y = linear ? box.top + box.height * (1 - FULL_BAR * amplitude) : box.top + 16 + 34 * k;
    Object.assign(pen, { fillStyle: BLUE, strokeStyle: "#e4e4e4" });
    if (linear) pen.strokeRect(box.left, y, box.width, 0);
    else pen.fillRect(box.left + box.width + 24 - wide / 2, y - wide / 2, wide, wide);
    pen.fillStyle = "#333";
    if (!linear || ![-3, -12].includes(db) || box.height > 120) pen.fillText(`${db} dB`, linear ? box.left - 24 : box.left + box.width + 68, y);
  });
}

function drawAperture(canvas, array, picture) {
  const [x, y] = [extent(array.x), extent(array.y)], count = array.x.length;
  const pitch = array.linear ? (x[1] - x[0]) / count : Math.sqrt((x[1] - x[0] + 0.5) * (y[1] - y[0] + 0.5) / count);
  const pad = ([low, high]) => [low - pitch, high + pitch];
  const { pen, px, py, box } = axes(canvas, {
    x: pad(x), y: pad(y), xLabel: "x (wavelengths)", yLabel: array.linear ? "" : "y (wavelengths)", square: !array.linear,
    right: picture?.gains && !array.linear ? 100 : 14,
  });
  if (!picture) return;
  const [on, toggled, failed, stuck, gains] = [picture.on, picture.toggled, picture.failed, picture.stuck_on, picture.gains].map((text) => bytes(text || ""));
  const side = Math.max(0.78 * (px(pitch) - px(0)), 1);
  if (gains.length) drawGainScale(pen, box, array.linear, side);
  for (let k = 0; k < count; k++) {
    const lit = (bit(on, k) || bit(stuck, k)) && !bit(failed, k), amplitude = gains.length ? gains[k] / 255 : 1;
    const wide = array.linear ? side : Math.max(side * (lit ? Math.sqrt(amplitude) : 0.6), 1);
    const tall = array.linear ? Math.max(box.height * FULL_BAR * (lit ? amplitude : gains.length ? 0.03 : 0.35), 1) : wide;
    const left = px(array.x[k]) - wide / 2, top = array.linear ? box.top + box.height - tall : py(array.y[k]) - tall / 2;
    if (bit(failed, k)) {
      const middle = array.linear ? box.top + box.height / 2 : py(array.y[k]), reach = Math.max(side / 2, 3);
      for (const way of [1, -1]) stroke(pen, [[px(array.x[k]) - reach, middle - way * reach], [px(array.x[k]) + reach, middle + way * reach]], "#000", 2);
    } else {
      pen.fillStyle = bit(toggled, k) ? ORANGE : lit ? BLUE : "#cccccc";
      pen.fillRect(left, top, wide, tall);
    }
  }
  for (let k = 0; k < count; k++) {
    if (bit(stuck, k)) mark(pen, "▲", px(array.x[k]), array.linear ? box.top + box.height / 2 : py(array.y[k]), RED, 15);
  }
}

// `duty` has, for each element, the fraction of the time for which it was on.
function drawDuty(canvas, array, duty) {
  const [x, y] = [extent(array.x), extent(array.y)];
  const pitch = array.linear ? (x[1] - x[0]) / duty.length : Math.sqrt((x[1] - x[0] + 0.5) * (y[1] - y[0] + 0.5) / duty.length);
  const pad = ([low, high]) => [low - pitch, high + pitch];
  const { pen, px, py, box } = axes(canvas, {
    x: pad(x), y: array.linear ? [0, 100] : pad(y), xLabel: "x (wavelengths)", yLabel: array.linear ? "Duty (%)" : "y (wavelengths)", square: !array.linear, right: 80,
  });
  const side = Math.max(0.85 * (px(pitch) - px(0)), 1);
  duty.forEach((fraction, k) => {
    pen.fillStyle = `rgb(${shade(fraction)})`;
    if (array.linear) pen.fillRect(px(array.x[k]) - side / 2, py(100 * fraction), side, py(0) - py(100 * fraction));
    else pen.fillRect(px(array.x[k]) - side / 2, py(array.y[k]) - side / 2, side, side);
  });
  drawColourBar(pen, box, [100, 75, 50, 25, 0].map((percent) => `${percent}%`));
}

// The labels are evenly spaced, from the top.
function drawColourBar(pen, box, labels) {
  const left = box.left + box.width + 12;
  for (let k = 0; k < box.height; k++) {
    pen.fillStyle = `rgb(${shade(1 - k / box.height)})`;
    pen.fillRect(left, box.top + k, 12, 1.5);
  }
  pen.fillStyle = "#333";
  labels.forEach((label, k) => pen.fillText(label, left + 38, box.top + k / (labels.length - 1) * box.height));
}

// Where the programmer believes jammers to be, mirror images included.
const found = (picture) => (picture.jammers || []).flatMap((each) => each.mirror ? [each, each.mirror] : [each]);

function drawCut(canvas, array, picture, jammers, encoded) {
  const { pen, px, py, box } = axes(canvas, {
    x: [-90, 90], y: [-array.span_db, 8], xLabel: "Azimuth (°)", yLabel: "Level (dB)", xTicks: [-90, -60, -30, 0, 30, 60, 90],
  });
  pen.fillStyle = RED + "50";
  for (const { az_deg: [low, high] } of array.sites) pen.fillRect(px(low), box.top, Math.max(px(high) - px(low), 1), box.height);
  if (!picture) return;
  pen.fillStyle = GREEN + "60";
  for (const { az_deg: [low, high] } of picture.notches) pen.fillRect(px(low), box.top, Math.max(px(high) - px(low), 1), box.height);
  const levels = bytes(encoded || "");
  const points = Array.from(levels, (v, k) => [px((k + 0.5) * 180 / levels.length - 90), py(((v - 1) / 254 - 1) * array.span_db)]);
  stroke(pen, points, BLUE, 1.2);
  mark(pen, "○", px(picture.scan.az_deg), py(0), "#000");
  // Markers stay above the pattern, so that a notch under them can be seen.
  for (const [az, , on] of jammers) mark(pen, on ? "▼" : "▽", px(az), box.top + 9, RED);
  for (const each of found(picture)) mark(pen, "◇", px(each.az_deg), box.top + 24, "#000");
}

function drawMap(canvas, array, picture, jammers, encoded) {
  const { pen, px, py, box } = axes(canvas, {
    x: [-1, 1], y: [-1, 1], xLabel: "u = cos(el) sin(az)", yLabel: "v = sin(el)", square: true, right: 80,
  });
  drawColourBar(pen, box, Array.from({ length: array.span_db / 10 + 1 }, (_, k) => `${-10 * k} dB`));
  if (!picture) return;
  const size = array.map_size, image = new ImageData(size, size);
  bytes(encoded || "").forEach((v, k) => {
    if (v) image.data.set([...shade((v - 1) / 254), 255], 4 * ((size - 1 - Math.floor(k / size)) * size + k % size));
  });
  const sheet = new OffscreenCanvas(size, size);
  sheet.getContext("2d").putImageData(image, 0, 0);
  pen.drawImage(sheet, box.left, box.top, box.width, box.height);
  const place = (az, el) => { const [u, v] = toUv(az, el); return [px(u), py(v)]; };
  const outline = (colour) => ({ az_deg: [left, right], el_deg: elevations }) => {
    const [low, high] = elevations || [0, 0], rise = [0, 0.25, 0.5, 0.75, 1].map((s) => low + s * (high - low));
    stroke(pen, [...rise.map((el) => place(left, el)), ...rise.reverse().map((el) => place(right, el)), place(left, low)], colour, 2);
  };
  picture.notches.forEach(outline("#fff"));
  array.sites.forEach(outline("#ff2000"));
  mark(pen, "○", ...place(picture.scan.az_deg, picture.scan.el_deg), "#000", 22);
  for (const [az, el, on] of jammers) {
    const [x, y] = place(az, el), ring = Array.from({ length: 25 }, (_, k) => [x + 8 * Math.cos(k * Math.PI / 12), y + 8 * Math.sin(k * Math.PI / 12)]);
    pen.setLineDash(on ? [] : [3, 3]);
    stroke(pen, ring, "#ff4500", 2.5);  // open, so that the null within it shows
    pen.setLineDash([]);
  }
  for (const each of found(picture)) {
    const [x, y] = place(each.az_deg, each.el_deg);
    stroke(pen, [[x, y - 13], [x + 13, y], [x, y + 13], [x - 13, y], [x, y - 13]], "#fff", 1.5);
  }
}

// Runs of points, split where a value is missing.
function runs(points) {
  const parts = [[]];
  for (const point of points) point ? parts.at(-1).push(point) : parts.push([]);
  return parts;
}

function drawBand(pen, line, px, py, colour) {
  const edge = (values) => line.x.map((t, k) => [px(t), py(values[k])]);
  pen.beginPath();
  [...edge(line.high), ...edge(line.low).reverse()].forEach(([x, y]) => pen.lineTo(x, y));
  pen.fillStyle = colour + "28";
  pen.fill();
}

function drawBars(pen, line, px, py, colour) {
  const wide = Math.min(Math.max(0.6 * pen.canvas.clientWidth / line.x.length, 2), 7), least = Math.max(wide, line.role === "track" ? 5 : 0);
  pen.fillStyle = colour;
  line.x.forEach((t, k) => {
    const tall = Math.max(py(line.low[k]) - py(line.high[k]), least);
    pen.fillRect(px(t) - wide / 2, py(line.y[k]) - tall / 2, wide, tall);
  });
}

function drawChart(canvas, chart, span, cursor, marks = []) {
  const value = (v) => chart.log ? Math.log10(Math.max(v, 1e-3)) : v;
  const lines = chart.lines.filter((line) => !hiddenRoles.has(line.role));
  const shown = (line) => BANDED.has(line.role) ? [...line.low, ...line.high] : line.y;
  const all = lines.flatMap(shown).filter((v) => v !== null).map(value);
  const [low, high] = all.length ? extent(all) : [0, 1], margin = 0.05 * (high - low) + 0.5;
  const y = chart.log ? [Math.floor(low - 0.05), Math.ceil(high + 0.05)] : [low - margin, high + margin];
  const { pen, px, py, box } = axes(canvas, { x: span, y, xLabel: "Time (s)", yLabel: chart.label, log: chart.log });
  pen.beginPath();
  pen.rect(box.left, box.top, box.width, box.height);
  pen.clip();
  for (const line of lines) {
    const [colour, symbol] = ROLES[line.role];
    const points = line.x.map((t, k) => line.y[k] === null ? null : [px(t), py(value(line.y[k]))]);
    pen.setLineDash(symbol === "┄" ? [4, 3] : []);
    if (BANDED.has(line.role)) drawBand(pen, line, px, py, colour);
    if (line.dots && line.low) drawBars(pen, line, px, py, colour);
    else if (line.dots) points.forEach(([x, top]) => mark(pen, symbol, x, top, colour, symbol === "●" ? 6 : 10));
    else runs(points).forEach((run) => stroke(pen, run, colour, line.role === "main" ? 2.2 : 1.3));
  }
  pen.setLineDash([2, 3]);
  for (const { time_s: t } of marks) stroke(pen, [[px(t), box.top], [px(t), box.top + box.height]], "#000", 1);
  pen.setLineDash([]);
  for (const { time_s: t, label } of marks) mark(pen, marks.length < 6 ? `✕ ${label}` : "✕", px(t), box.top + box.height - 10, "#000", 15);
  if (cursor >= span[0]) stroke(pen, [[px(cursor), box.top], [px(cursor), box.top + box.height]], "#000", 1.5);
}
