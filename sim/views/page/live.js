const FRAMES_KEPT = 300, POLL_MS = 200;
const model = { run: "", array: null, frames: [], charts: [], span: [0, 1] };
let following = true;

function follow(wanted) {
  following = wanted;
  byId("play").textContent = following ? "Pause" : "Live";
}

function take(state) {
  if (state.array) Object.assign(model, { run: state.run, array: state.array, frames: [] });
  const { frames } = model, counters = state.counters || {}, slider = byId("time");
  if (following || !frames.length) {
    if (state.frame?.key === frames.at(-1)?.key) frames.pop();
    if (state.frame) frames.push(state.frame);
    if (frames.length > FRAMES_KEPT) frames.shift();
    slider.max = Math.max(frames.length - 1, 0);  // first, as a value is cut to the maximum
    slider.disabled = frames.length < 2;
    slider.min = slider.disabled ? -1 : 0;  // so that a lone frame shows at the live end
    slider.value = slider.max;
    Object.assign(model, { charts: state.charts, span: [state.time_span_s[0] - 0.5, state.time_span_s[1] + 0.5] });
  }
  const count = (name) => String(counters[name] ?? "–");
  const latency = (name) => state.latency_ms?.[name] === undefined ? "–" : `${state.latency_ms[name].toFixed(2)} ms`;
  showHeader(state.name, state.message, state.healthy, [
    ["triggers", count("triggers")], ["words", count("words")], ["not acceptable", count("unacceptable")],
    ["superseded", count("superseded")], ["invalid", count("invalid")],
    ["median latency", latency("p50")], ["p99 latency", latency("p99")],
  ]);
  byId("details").textContent = state.note && `Latest event: ${state.note}`;
  document.querySelector("main").className = state.healthy ? "" : "stale";
  show(model);
  if (frames.length) byId("clock").append(following ? ", live" : `, ${Number(slider.value) + 1} of ${frames.length}`);
}

async function poll() {
  const request = fetch(`state?run=${model.run}`, { signal: AbortSignal.timeout(3000) });
  const state = await request.then((response) => response.json()).catch(() => null);
  setTimeout(poll, state ? POLL_MS : 5 * POLL_MS);
  if (state) return take(state);
  showHeader(document.title, "The monitor is gone. Trying to reconnect.", false, []);
  document.querySelector("main").className = "stale";
}

byId("play").onclick = () => follow(!following);
byId("time").oninput = () => {
  follow(false);
  if (model.array) show(model);
};
follow(true);
poll();
