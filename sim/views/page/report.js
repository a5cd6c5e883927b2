const run = JSON.parse(byId("data").textContent);
const figures = run.percentiles ? Object.fromEntries(Object.entries(run.percentiles).map(([name, each]) => [name, each.p50])) : run.summary;
const overRuns = run.percentiles ? `: medians of ${run.runs} runs, over their 5th to 95th percentiles` : "";
const model = {
  ...run, span: [0, run.duration_s], frames: run.frames.map((frame) => ({ ...frame, picture: run.pictures[frame.picture] })),
};
const number = (v) => v === null ? "none" : Number.isInteger(v) ? String(v) : v.toFixed(2);
const inWords = (figure) => run.figure_names[figure];
const compared = (db) => `${Math.abs(db).toFixed(1)} dB ${db >= 0 ? "above" : "below"}`;
const bound = (check) => `${check.bound === "min" ? "at least" : "at most"} ${check.limit}`;

function verdict() {
  const failed = run.requirements.filter((check) => !check.met);
  const outcome = failed.length
    ? `Failed: ${failed.map((check) => `${inWords(check.figure)}: ${number(check.value)} (${bound(check)})`).join("; ")}. `
    : run.requirements.length ? "Passed: every requirement is met. " : "";
  const against = (role) => compared(figures.mean_sinr_db - figures[`${role}mean_sinr_db`]);
  const whose = run.percentiles ? ` These are medians of ${run.runs} runs; the charts and pictures are of seed ${run.seed} alone.` : "";
  return `${outcome}Dynamic thinning's mean SINR is ${against("filled_")} the filled array's, ${against("taylor_")} a Taylor taper's, `
    + `${against("phase_only_")} phase-only nulling's, ${against("gain_phase_")} gain and phase nulling's and ${against("mvdr_")} MVDR's.${whose}`;
}

function section(parent, title, headings, rows, kind = "") {
  const made = Object.assign(table(headings, rows), { className: kind });
  byId(parent).append(node("div", node("h2", title), made));
}

const percent = (value) => value === null ? "–" : `${value.toFixed(0)}%`;

// A figure in words, with its spread if there are several runs.
function spread(name, inUnit) {
  const { p5, p95 } = run.percentiles?.[name] || {};
  return node("span", inUnit(figures[name]), ...run.percentiles ? [node("small", `${inUnit(p5).replace(" dB", "")} to ${inUnit(p95)}`)] : []);
}

byId("setting").replaceChildren(...run.setting.map((line) => node("p", line)));
const detects = "detection_percent" in figures;
section("comparison", `SINR on the same hardware${overRuns}`, ["", "mean", "5th percentile", ...detects ? ["detection"] : [], "what it needs"],
  run.contenders.map(({ prefix, label, needs }) => [
    label, spread(`${prefix}mean_sinr_db`, decibels), spread(`${prefix}p5_sinr_db`, decibels), ...detects ? [spread(`${prefix}detection_percent`, percent)] : [], needs,
  ]), "worded");
section("comparison", "What thinning costs and saves", ["beside the filled array", ""], [
  ["gain lost", spread("gain_loss_db", decibels)],
  ["EIRP lost", spread("eirp_loss_db", decibels)],
  ["lost to a beam that lags", spread("lag_loss_db", decibels)],
  ["transmit power saved", spread("power_saved_percent", percent)],
  [`energy, where the filled array takes ${figures.filled_energy_j.toPrecision(4)} J`, spread("energy_j", (joules) => `${joules.toPrecision(4)} J`)],
  ["detection range, unjammed", spread("clear_range_percent", percent)],
  ["detection range, under these jammers", spread("jammed_range_percent", percent)],
  ["switch toggles a second", spread("toggles_per_s", (rate) => rate.toFixed(0))],
]);
if (run.array.sites.length) {
  section("comparison", "Keep-outs, as the world measures them", ["", ""],
    ["sites_lit", "site_lit_s", "site_margin_db", "blanked_percent"].map((name) => [inWords(name), number(figures[name])]));
}
const duty = Object.assign(node("canvas"), { id: "duty", role: "img", ariaLabel: "How much of the time each element was on" });
if (run.heat) {
  const watts = run.heat.dc_power_w;
  section("details", "Power and heat", ["", ""], [
    ...[["mean", watts.mean], ["highest", watts.max], ["the filled array's", run.heat.filled_power_w]].map(([which, w]) => [`${which} DC power`, `${w.toPrecision(4)} W`]),
    ...Object.entries(run.heat.fullest_group).map(([name, on]) => [`fullest: ${name}`, `${on} on`]),
  ]);
  byId("minor-charts").append(node("figure", node("figcaption", "Duty of each element"), duty));
}
if (run.depths.length) {
  const held = figures.notches_held_percent;
  section("details", held === null ? "Notches: none was promised" : `Notches: ${percent(held)} of those promised held`, ["medians", "asked", "promised", "achieved", "worst"],
    run.depths.map((levels, k) => [`notch ${k}`, ...levels.map(decibels)]));
}
// All at once are hard to read, so the weakest rivals start hidden.
const meanDb = (prefix) => figures[`${prefix}mean_sinr_db`];
const rivals = run.contenders.map((each) => each.prefix).filter((prefix) => !["", "no_jammer_"].includes(prefix)).sort((a, b) => meanDb(b) - meanDb(a));
for (const prefix of rivals.slice(4)) hiddenRoles.add(prefix);

showHeader(run.name, verdict(), run.passed, [
  ["mean SINR", spread("mean_sinr_db", decibels)],
  ["5th percentile", spread("p5_sinr_db", decibels)],
  ["median sidelobe level", decibels(figures.median_psll_db)],
  ["words acceptable", `${figures.acceptable_percent.toFixed(1)}%`],
  [`median latency, ${run.clock} time`, `${figures.median_latency_ms.toFixed(2)} ms`],
  [`missed deadlines in ${figures.triggers} triggers`, String(figures.missed_deadlines)],
]);
if (run.requirements.length) {
  section("details", "Requirements", ["figure", "required", run.runs > 1 ? "worst run" : "measured", ""],
    run.requirements.map((check) => [inWords(check.figure), bound(check), number(check.value), check.met ? "met" : "FAILED"]));
}
const all = table(["figure", `seed ${run.seed}`, ...(run.percentiles ? ["p5", "p50", "p95"].map((p) => `${p} of ${run.runs} runs`) : [])],
  Object.entries(run.summary).map(([name, value]) => [inWords(name), ...[value, ...Object.values(run.percentiles?.[name] || {})].map(number)]));
byId("details").append(node("details", node("summary", "All figures"), all));

function showTheMoment() {
  show(model, model.frames[byId("time").value]);
  if (run.heat) drawDuty(duty, run.array, run.heat.element_duty);
}
let timer = null;
function setPlaying(playing) {
  const slider = byId("time"), interval = Math.min(Math.max(1000 * run.duration_s / model.frames.length, 40), 150);
  clearInterval(timer);
  byId("play").textContent = playing ? "Pause" : "Play";
  if (playing && slider.value === slider.max) slider.value = 0;
  timer = playing ? setInterval(() => {
    slider.stepUp();
    showTheMoment();
    if (slider.value === slider.max) setPlaying(false);
  }, interval) : null;
}
byId("play").onclick = () => setPlaying(timer === null);
byId("time").oninput = window.onresize = showTheMoment;
byId("time").max = model.frames.length - 1;
showTheMoment();
