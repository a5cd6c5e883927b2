const POLL_MS = 200;
const model = { run: "", array: null, charts: [], span: [0, 1] };
let wanted = null;  // the number of the moment that is shown; null follows the latest
let shown = null, asked = 0;

function pause(number) {
  wanted = number;
  byId("play").textContent = wanted === null ? "Pause" : "Follow";
}

const clockTime = (agoS) => new Date(Date.now() - 1000 * agoS).toLocaleTimeString("en-GB");

function showSlider([first, last]) {
  const slider = byId("time");
  slider.disabled = first === last;
  slider.max = last;  // first, as a value is cut to the maximum
  slider.min = slider.disabled ? first - 1 : first;  // so that a lone moment shows at the live end
  slider.value = wanted ?? last;
}

function take(state) {
  if (state.array) {
    Object.assign(model, { run: state.run, array: state.array });
    pause(null);
  }
  // The moment of a pause stays on the page, even once the monitor has dropped it.
  if (wanted === null || shown?.number !== wanted) shown = state.frame;
  Object.assign(model, { charts: state.charts, span: [state.time_span_s[0] - 0.5, state.time_span_s[1] + 0.5] });
  const count = (name) => String(state.counters?.[name] ?? "–");
  const latency = (name) => state.latency_ms?.[name] === undefined ? "–" : `${state.latency_ms[name].toFixed(2)} ms`;
  showHeader(state.name, state.message, state.healthy, [
    ["triggers", count("triggers")], ["words", count("words")], ["not acceptable", count("unacceptable")], ["late", count("late")],
    ["superseded", count("superseded")], ["invalid", count("invalid")],
    ["median latency", latency("p50")], ["p99 latency", latency("p99")],
  ]);
  byId("alerts").replaceChildren(...state.alerts.map(([agoS, text]) => node("li", `${clockTime(agoS)} ${text}`)));
  byId("setting").replaceChildren(...state.facts.map((line) => node("p", line)));
  document.querySelector("main").className = state.healthy ? "" : "stale";
  showSlider(state.numbers);
  show(model, shown);
  const [first, last] = state.numbers;
  if (!shown) return;
  const place = shown.number < first ? "paused, before the moments that are kept" : `${shown.number - first + 1} of ${last - first + 1}`;
  byId("clock").append(`, ${wanted === null ? state.standing : place}`);
}

async function refresh() {
  const turn = ++asked, request = fetch(`state?run=${model.run}&frame=${wanted ?? ""}`, { signal: AbortSignal.timeout(3000) });
  const state = await request.then((response) => response.json()).catch(() => null);
  if (state && turn === asked) take(state);
  if (state) return true;
  showHeader(document.title, "The monitor is gone. Trying to reconnect.", false, []);
  byId("clock").textContent = "not live";
  document.querySelector("main").className = "stale";
  return false;
}

async function poll() {
  setTimeout(poll, await refresh() ? POLL_MS : 5 * POLL_MS);
}

byId("setting").before(byId("verdict"), byId("alerts"));
byId("play").onclick = () => {
  pause(wanted === null ? shown?.number ?? null : null);
  refresh();
};
byId("time").oninput = () => {
  pause(Number(byId("time").value));
  refresh();
};
pause(null);
poll();
