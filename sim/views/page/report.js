const run = JSON.parse(byId("data").textContent), figures = run.summary;
const model = {
  ...run, span: [0, run.duration_s], frames: run.frames.map((frame) => ({ ...frame, picture: run.pictures[frame.picture] })),
};
const number = (v) => Number.isInteger(v) ? String(v) : v.toFixed(2);
const compared = (db) => `${Math.abs(db).toFixed(1)} dB ${db >= 0 ? "above" : "below"}`;
const bound = (check) => `${check.bound === "min" ? "at least" : "at most"} ${check.limit}`;

function verdict() {
  const failed = run.requirements.filter((check) => !check.met);
  const outcome = failed.length
    ? `Failed: ${failed.map((check) => `${check.figure} is ${number(check.value)} (${bound(check)})`).join("; ")}. `
    : run.requirements.length ? "Passed: every requirement is met. " : "";
  return `${outcome}Dynamic thinning's mean SINR is ${compared(figures.sinr_over_filled_db)} the filled array's, `
    + `and ${compared(figures.sinr_over_fixed_db)} a fixed thinned set's.`;
}

function table(title, headings, rows) {
  const line = (tag, cells) => node("tr", ...cells.map((cell) => node(tag, cell)));
  byId("details").append(node("h2", title), node("table", line("th", headings), ...rows.map((row) => line("td", row))));
}

showHeader(run.name, verdict(), run.passed, [
  ["mean SINR", `${figures.mean_sinr_db.toFixed(1)} dB`],
  ["median sidelobe level", `${figures.median_psll_db.toFixed(1)} dB`],
  ["element power saved", `${figures.power_saved_percent.toFixed(0)}%`],
  ["words acceptable", `${figures.acceptable_percent.toFixed(1)}%`],
  [`median latency, ${run.clock} time`, `${figures.median_latency_ms.toFixed(2)} ms`],
  [`missed deadlines in ${figures.triggers} triggers`, String(figures.missed_deadlines)],
]);
if (run.requirements.length) {
  table("Requirements", ["figure", "required", run.runs > 1 ? "worst run" : "measured", ""],
    run.requirements.map((check) => [check.figure, bound(check), number(check.value), check.met ? "met" : "FAILED"]));
}
table("All figures", ["figure", `seed ${run.seed}`, ...(run.percentiles ? ["p5", "p50", "p95"].map((p) => `${p} of ${run.runs} runs`) : [])],
  Object.entries(figures).map(([name, value]) => [name, ...[value, ...Object.values(run.percentiles?.[name] || {})].map(number)]));

let timer = null;
function setPlaying(playing) {
  const slider = byId("time"), interval = Math.min(Math.max(1000 * run.duration_s / model.frames.length, 40), 150);
  clearInterval(timer);
  byId("play").textContent = playing ? "Pause" : "Play";
  if (playing && slider.value === slider.max) slider.value = 0;
  timer = playing ? setInterval(() => {
    slider.stepUp();
    show(model);
    if (slider.value === slider.max) setPlaying(false);
  }, interval) : null;
}
byId("play").onclick = () => setPlaying(timer === null);
byId("time").oninput = window.onresize = () => show(model);
show(model);
