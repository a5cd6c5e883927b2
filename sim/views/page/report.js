const run = JSON.parse(byId("data").textContent), figures = run.summary;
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
  const against = (role) => compared(figures.mean_sinr_db - run.contenders.find((each) => each.role === role).mean_db);
  return `${outcome}Dynamic thinning's mean SINR is ${against("filled_")} the filled array's, ${against("taylor_")} a Taylor taper's, `
    + `${against("phase_only_")} phase-only nulling's and ${against("mvdr_")} MVDR's.`;
}

function section(parent, title, headings, rows, kind = "") {
  const made = Object.assign(table(headings, rows), { className: kind });
  byId(parent).append(node("div", node("h2", title), made));
}

const percent = (share) => `${share.toFixed(0)}%`;
byId("setting").replaceChildren(...run.setting.map((line) => node("p", line)));
section("comparison", "SINR on the same hardware errors", ["", "mean", "5th percentile", "what it needs"],
  run.contenders.map((each) => [each.label, decibels(each.mean_db), decibels(each.p5_db), each.needs]), "worded");
section("comparison", "What thinning costs and saves", ["beside the filled array", ""], [
  ["gain lost", decibels(figures.gain_loss_db)],
  ["transmit power saved", percent(figures.power_saved_percent)],
  ["detection range, unjammed", percent(figures.clear_range_percent)],
  ["detection range, under these jammers", percent(figures.jammed_range_percent)],
  ["switch toggles a second", figures.toggles_per_s.toFixed(0)],
]);
if (run.depths.length) {
  const held = figures.notches_held_percent;
  section("details", held === null ? "Notches: none was promised" : `Notches: ${percent(held)} of those promised held`, ["medians", "asked", "promised", "achieved", "worst"],
    run.depths.map((levels, k) => [`notch ${k}`, ...levels.map(decibels)]));
}
// All at once are hard to read, so the weakest rivals start hidden.
const rivals = run.contenders.filter((each) => !["main", "no_jammer_"].includes(each.role)).sort((a, b) => b.mean_db - a.mean_db);
for (const { role } of rivals.slice(3)) hiddenRoles.add(role);
showHeader(run.name, verdict(), run.passed, [
  ["mean SINR", `${figures.mean_sinr_db.toFixed(1)} dB`],
  ["5th percentile", decibels(figures.p5_sinr_db)],
  ["median sidelobe level", `${figures.median_psll_db.toFixed(1)} dB`],
  ["words acceptable", `${figures.acceptable_percent.toFixed(1)}%`],
  [`median latency, ${run.clock} time`, `${figures.median_latency_ms.toFixed(2)} ms`],
  [`missed deadlines in ${figures.triggers} triggers`, String(figures.missed_deadlines)],
]);
if (run.requirements.length) {
  section("details", "Requirements", ["figure", "required", run.runs > 1 ? "worst run" : "measured", ""],
    run.requirements.map((check) => [inWords(check.figure), bound(check), number(check.value), check.met ? "met" : "FAILED"]));
}
const all = table(["figure", `seed ${run.seed}`, ...(run.percentiles ? ["p5", "p50", "p95"].map((p) => `${p} of ${run.runs} runs`) : [])],
  Object.entries(figures).map(([name, value]) => [inWords(name), ...[value, ...Object.values(run.percentiles?.[name] || {})].map(number)]));
byId("details").append(node("details", node("summary", "All figures"), all));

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
