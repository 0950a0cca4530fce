// Asks the bridge once a second, and draws what it says. All text goes in as text nodes, never as HTML.

const INTERVAL_MS = 1000;
const PATIENCE_MS = 8000;
const PLOTTED_SAMPLES = 60;
const KEPT_FRAMES = 500;
const SHOWN_FRAMES = 100;
const DAMAGE = ["bad_crc", "parity", "overrun", "malformed", "gap", "too_late"];

const METER_LABELS = {
  "meter.power": "Power", "meter.l1_power": "L1", "meter.l2_power": "L2", "meter.l3_power": "L3",
  "meter.import_energy": "Imported", "meter.export_energy": "Exported",
};

const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");
const words = (key) => key.replaceAll("_", " ");
const sentence = (text) => text.replace(/^[a-z](?=[a-z]*[ ,;])/, (first) => first.toUpperCase());
const some = (names) => names.slice(0, 4).join(", ") + (names.length > 4 ? ` and ${count(names.length - 4)} more` : "");

let pointPage = 0;
let pointRequests = 0;
let history = new Map();
let frames = [];
let nextFrame = 0;
let pausedFrames = null;

// A name that is too long for its column wraps after a dot or an underscore.
const breakable = (name) => name.split(/(?<=[._])/).flatMap((part) => [part, element("wbr")]);

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// What stands in backquotes is a key or a command.
const prose = (text) => text.split("`").map((part, index) => (index % 2 ? element("code", "", part) : part));

// Leaves what has not changed in place, so that it can be selected and copied.
function fill(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

function duration(seconds) {
  if (seconds < 10) return `${seconds.toFixed(1)} s`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

async function ask(path, parameters = {}) {
  const reply = await fetch(`api/${path}?${new URLSearchParams(parameters)}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!reply.ok) throw new Error(await reply.text());
  return reply.json();
}

// Each row is a label, its text, and perhaps a colour class. Rows that are false are left out.
function card(title, rows) {
  const cells = rows.filter(Boolean).flatMap(([label, text, tone]) => [element("dt", "", label), element("dd", tone, text)]);
  return element("section", "", element("h2", "", title), element("dl", "", ...cells));
}

const counterRow = ([name, number]) => [words(name).replace(/^./, (first) => first.toUpperCase()), count(number)];

function lineCard(line) {
  const damaged = DAMAGE.filter((kind) => line.frames[kind]).map((kind) => `${count(line.frames[kind])} ${words(kind)}`);
  const delay = line.reply_delay_us;
  return card(`Line ${line.device}`, [
    !line.open && ["State", "closed", "bad"],
    ["Format", `${line.baud} ${line.data_bits}${line.parity[0].toUpperCase()}${line.stop_bits} ${line.mode.toUpperCase()}`],
    line.role && line.role !== "slave" && ["Role", line.role],
    line.role !== "listen" && ["Answered", count(line.frames.answered)],
    line.frames.unanswered && ["Unanswered", count(line.frames.unanswered)],
    line.other_ids.length && ["Other ids", line.other_ids.join(", ")],
    ["Damaged", damaged.join(", ") || "none"],
    delay && ["Reply delay", `median ${count(delay.p50)}\u00a0µs, p99 ${count(delay.p99)}\u00a0µs, max ${count(delay.max)}\u00a0µs`],
  ]);
}

function listenerCard(listener) {
  const counters = Object.entries(listener.counters).filter(([name, number]) => number || name === "requests");
  return card(`TCP ${listener.connect ? "to " : ""}${listener.listen}`, [
    !listener.open && ["State", listener.connect ? "dialling" : "closed", "bad"],
    listener.open && listener.connect && ["State", "connected", "good"],
    ["Access", listener.writable ? "read and write" : "read-only"],
    !listener.connect && ["Clients", some(listener.clients) || "none"],
    ...counters.map(counterRow),
  ]);
}

function remoteCard({ name, profile, polled, up, cause, warnings, last_values_seconds_ago: age, counters }) {
  const state = up ? ["up", warnings.length ? "warn" : "good"] : cause ? [`down: ${words(cause)}`, "bad"] : ["waiting", "dim"];
  const counted = Object.entries(counters).filter(([key, number]) => number || key === "requests");
  return card(`Remote ${name}${profile ? ` (${profile})` : ""}`, [
    ["State", ...state],
    [polled ? "Polled" : "Overheard", age === null ? "no values yet" : `values ${duration(age)} ago`],
    ...counted.map(counterRow),
  ]);
}

function slaveCard({ id, profile, last_request: last, counters }) {
  return card(`Slave ${id}${profile ? ` (${profile})` : ""}`, [
    ["Last request", last ? `function ${last.function}, ${duration(last.seconds_ago)} ago` : "none yet"],
    ["Requests", count(counters.messages)],
    ["Exceptions", count(counters.exceptions)],
  ]);
}

function sourcesCard(connections, sources) {
  const down = ["down", "bad"];
  return card("Sources", [
    ...connections.map(({ name, problem }) => [name, ...(problem ? down : ["connected", "good"])]),
    ...sources.map(({ name, problem, seconds_since_success: age }) => {
      const tone = problem ? "bad" : "";
      return [name, age === null ? "no values yet" : `${problem ? "failing; last " : ""}values ${duration(age)} ago`, tone];
    }),
  ]);
}

function meterCard(points, service) {
  const tile = ({ name, number, unit, stale }) => {
    const digits = unit === "W" ? 0 : 2;
    const text = stale ? "none" : `${number.toLocaleString("en", { maximumFractionDigits: digits })}\u00a0${unit}`;
    const direction = name === "meter.power" && !stale && number ? `, ${number < 0 ? "export" : "import"}` : "";
    return element("p", stale ? "dim" : "", element("small", "", METER_LABELS[name] + direction), text);
  };
  const id = points[0].slave, profile = service?.slaves.find((slave) => slave.id === id)?.profile;
  return element("section", "", element("h2", "", `Meter ${profile ? `${profile}, ` : ""}id ${id}`), element("div", "", ...points.map(tile)));
}

function announce(text, tone, isLost) {
  if (byId("verdict").textContent !== text) byId("verdict").textContent = text;
  byId("verdict").className = tone;
  document.body.classList.toggle("lost", isLost);
}

function drawDiagnosis({ verdict, grave, faults, history, notes }) {
  announce(verdict, grave ? "bad" : faults.length ? "warn" : "good", false);
  const box = byId("problems");
  box.hidden = !faults.length;
  box.classList.toggle("grave", grave > 0);
  box.firstElementChild.textContent = grave && faults.length === 1 ? "What to do" : "What is wrong";
  // The heading has said the gravest already.
  const lines = ({ text, advice }, index) => [!(grave && index === 0) && text, advice].filter(Boolean);
  fill(box.lastElementChild, faults.map((fault, index) => element("li", "", ...lines(fault, index).map((line) => element("p", "", ...prose(sentence(line)))))));
  const quiet = [...history, ...notes];
  byId("history").hidden = !quiet.length;
  byId("history").querySelector("summary").textContent = `${[history.length && "History", notes.length && "Notes"].filter(Boolean).join(" and ")} (${quiet.length})`;
  fill(byId("history").querySelector("ul"), quiet.map((text) => element("li", "", ...prose(text))));
}

function drawStatus({ image, service, diagnosis, meters, connections, sources }) {
  byId("image").textContent = image === "default" ? "" : image;
  drawDiagnosis(diagnosis);
  byId("all-label").hidden = !meters.length;
  fill(byId("meters"), service ? meters.map((points) => meterCard(points, service)) : []);
  fill(byId("cards"), [
    ...(service ? [...service.lines.map(lineCard), ...service.listeners.map(listenerCard), ...service.remotes.map(remoteCard), ...service.slaves.map(slaveCard)] : []),
    ...(connections.length + sources.length ? [sourcesCard(connections, sources)] : []),
  ]);
}

// A null sample, which stands for a stale value, leaves a gap.
function plot(samples) {
  const known = samples.filter((sample) => sample !== null);
  const low = Math.min(...known), high = Math.max(...known);
  const steps = samples.map((sample, index) => {
    if (sample === null) return "";
    const y = high === low ? 11 : 20 - (18 * (sample - low)) / (high - low);
    return `${(samples[index - 1] ?? null) === null ? "M" : "L"}${PLOTTED_SAMPLES - samples.length + index} ${y.toFixed(1)}h0`;
  });
  const [svg, path] = ["svg", "path"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  svg.setAttribute("viewBox", `0 0 ${PLOTTED_SAMPLES} 22`);
  svg.setAttribute("preserveAspectRatio", "none");
  path.setAttribute("d", steps.join(""));
  svg.append(path);
  return svg;
}

function pointRow(point, samples) {
  // Long fractions are cut. Whole numbers stay as text, which keeps all 64 bits.
  const isFraction = point.number !== null && point.text.includes(".");
  const text = isFraction ? String(Number(point.number.toPrecision(Math.abs(point.number) < 1000 ? 5 : 8))) : point.text;
  const shown = point.text === "NaN" ? "none" : `${text} ${point.unit}`;
  const age = point.age === null ? "never set" : duration(point.age);
  return element("tr", "",
    element("td", "", ...breakable(point.name), element("small", "", `slave ${point.slave}${point.address && `, ${point.address}`}`)),
    element("td", point.stale ? "number dim" : "number", shown),
    element("td", point.stale ? "number warn" : "number dim", point.stale && point.age !== null ? `stale, ${age}` : age),
    element("td", "plot", plot(samples)));
}

async function updatePoints() {
  const request = ++pointRequests;
  const wanted = { filter: byId("point-filter").value.trim(), page: pointPage, all: byId("all-points").checked };
  const { points, total, page, pages, problem } = await ask("points", wanted);
  if (request !== pointRequests) return;
  pointPage = page;
  const key = (point) => `${point.slave}/${point.name}`;
  history = new Map(points.map((point) => {
    const samples = [...(history.get(key(point)) ?? []), point.stale ? null : point.number];
    return [key(point), samples.slice(-PLOTTED_SAMPLES)];
  }));
  fill(byId("points"), points.map((point) => pointRow(point, history.get(key(point)))));
  byId("point-count").textContent = problem ? "No image" : `${count(total)} points, page ${page + 1} of ${pages}`;
  byId("previous").disabled = page === 0;
  byId("next").disabled = page + 1 >= pages;
}

function describeFrame(frame) {
  const time = new Date(frame.start.secs * 1000).toLocaleTimeString("en-GB");
  const millis = String(Math.floor(frame.start.nanos / 1e6)).padStart(3, "0");
  const hex = frame.bytes.map((byte) => byte.toString(16).padStart(2, "0")).join(" ").toUpperCase();
  return {
    text: `${frame.outcome ? "→" : "←"} ${frame.meaning}`,
    detail: `${time}.${millis} ${frame.client ?? frame.device}  ${hex}`,
    tone: frame.reason || DAMAGE.includes(frame.outcome) ? "warn" : "",
  };
}

function drawTraffic() {
  const filter = byId("traffic-filter").value.trim().toLowerCase();
  const matching = (pausedFrames ?? frames).filter(({ text, detail }) => `${text} ${detail}`.toLowerCase().includes(filter));
  const rows = matching.slice(-SHOWN_FRAMES).reverse().map(({ text, detail, tone }) => element("li", tone, text, element("code", "", detail)));
  fill(byId("traffic"), rows.length ? rows : [element("li", "dim", filter ? "No frame matches." : "No frames yet.")]);
}

async function updateTraffic() {
  const news = await ask("traffic", { from: nextFrame });
  nextFrame = news.next;
  const gap = news.skipped ? [{ text: `${count(news.skipped)} frames not shown`, detail: "", tone: "dim" }] : [];
  frames = [...frames, ...gap, ...news.frames.map(describeFrame)].slice(-KEPT_FRAMES);
  drawTraffic();
}

const lostBridge = () => announce("Lost the bridge: what is shown is old. Trying again…", "bad", true);

async function update() {
  if (!document.hidden) {
    await Promise.all([ask("status").then(drawStatus), updatePoints(), updateTraffic()]).catch(lostBridge);
  }
  setTimeout(update, INTERVAL_MS);
}

function turnTo(page) {
  pointPage = page;
  updatePoints().catch(lostBridge);
}

byId("point-filter").oninput = () => turnTo(0);
byId("all-points").onchange = () => turnTo(0);
byId("previous").onclick = () => turnTo(pointPage - 1);
byId("next").onclick = () => turnTo(pointPage + 1);
byId("traffic-filter").oninput = drawTraffic;
byId("pause").onclick = ({ target }) => {
  pausedFrames = pausedFrames ? null : frames;
  target.textContent = pausedFrames ? "Resume" : "Pause";
  target.setAttribute("aria-pressed", Boolean(pausedFrames));
  drawTraffic();
};
update();
