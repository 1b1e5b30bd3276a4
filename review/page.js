// The review page. Names from users' files only ever reach textContent, the canvas and quoted cells.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const STORAGE_KEY = `preictal-review-${data.identity}`;
const UNREVIEWED = "unreviewed";
const NEAR_MISS = "near miss";
const VERDICT_KEYS = { s: "seizure", f: "false alarm", d: "doubt", u: UNREVIEWED };
const SCALES_UV_PER_MM = [1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 200];
const PAGES_S = [5, 10, 20, 30, 60];
const PIXELS_PER_MM = 96 / 25.4; // as CSS defines it
const NARROW_PIXELS = 800;
const LABEL_PIXELS = 64;
const AXIS_PIXELS = 16;
const FONT = "11px system-ui, sans-serif";
const OVERVIEW_TICKS_S = [1, 5, 10, 30, 60, 300, 600, 1800, 3600, 7200, 21600, 86400, 604800];
const OVERVIEW_TICK_PIXELS = 70; // room for a time, with hours of several digits
const GRID_LABELS_S = [1, 2, 5, 10, 20];
const GRID_LABEL_PIXELS = 52;
const CALIBRATION_MM = 5;
const DAY_S = 86400;
const LEAST_DURATION_S = 1;
const SHARE_BEFORE_ONSET = 0.7; // of the first page, since an alarm comes late

// An event keeps the detector's onset_s and duration_s. The reviewer moves from_s and to_s.
const events = data.events.map((event, index) => ({
  ...event,
  index,
  verdict: UNREVIEWED,
  from_s: event.onset_s,
  to_s: event.onset_s + event.duration_s,
}));
// What is shown. The page of EEG starts at left_s, and the scale is in µV a millimetre.
const view = {
  event: null,
  recording: 0,
  left_s: 0,
  page_s: innerWidth > NARROW_PIXELS ? 20 : 10,
  scale: 15,
  samples: null,
};
// The scores of each recording, unpacked when it is first shown.
const traces = [];

const clamp = (value, low, high) => Math.max(low, Math.min(value, high));
const rounded = (seconds) => Math.round(seconds * 100) / 100;
const shownRecording = () => data.recordings[view.recording];
const eventsOf = (recording) => events.filter((event) => event.recording === recording);
const isNearMiss = (event) => event.source === NEAR_MISS;

function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name.replace(" ", "-")}`);
}

function clock(seconds) {
  const whole = Math.floor(seconds);
  const padded = (part) => String(part % 60).padStart(2, "0");
  return `${Math.floor(whole / 3600)}:${padded(Math.floor(whole / 60))}:${padded(whole)}`;
}

// What was packed

async function inflated(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// The inverse of `packed` in excerpts.py. Sums wrap round in 16 bits, as the steps did.
async function samplesOf(event) {
  const element = byId(`excerpt-${event.index}`);
  if (!element) return new Int16Array(0);
  const bytes = await inflated(element.textContent);
  const samples = new Int16Array(bytes.length / 2);
  let previous = 0;
  for (let i = 0; i < samples.length; i++) {
    const step = bytes[i] | (bytes[samples.length + i] << 8);
    samples[i] = previous + step;
    previous = samples[i];
  }
  return samples;
}

// Keeping and saving verdicts

function kept() {
  return JSON.parse(localStorage.getItem(STORAGE_KEY)) ?? { events: {} };
}

// Only what has changed is written, so a second tab of the same page loses nothing.
function keep(changed) {
  try {
    const record = { ...kept(), at: view.event?.index, page_s: view.page_s, scale: view.scale };
    if (changed) {
      const { verdict, from_s, to_s } = changed;
      record.events[changed.index] = { verdict, from_s, to_s };
    }
    localStorage.setItem(STORAGE_KEY, JSON.stringify(record));
  } catch {
    byId("unkept").hidden = false;
  }
}

function restored() {
  try {
    const record = kept();
    for (const [index, state] of Object.entries(record.events)) Object.assign(events[index], state);
    return record;
  } catch {
    byId("unkept").hidden = false;
    return {};
  }
}

// A spreadsheet would run text that starts like a formula.
function cell(value) {
  if (typeof value !== "string") return value ?? "";
  const text = /^ *[=+\-@\t\r\n]/.test(value) ? `'${value}` : value;
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function eventsToSave() {
  const wanted = events.filter((event) => !isNearMiss(event) || event.verdict !== UNREVIEWED);
  return wanted.sort((a, b) => a.recording - b.recording || a.from_s - b.from_s);
}

function download(name, lines) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([lines.join("\n") + "\n"], { type: "text/plain" }));
  link.download = name;
  link.click();
}

function saveTable() {
  const rows = eventsToSave().map((event) => {
    const row = {
      onset: rounded(event.from_s),
      duration: rounded(event.to_s - event.from_s),
      verdict: event.verdict,
      source: event.source,
      score: event.score?.toFixed(4),
      file: data.recordings[event.recording].name,
    };
    return data.columns.map((column) => cell(row[column])).join(",");
  });
  download("verdicts.csv", [data.columns.join(","), ...rows]);
}

function saveForMne() {
  const rows = eventsToSave()
    .filter((event) => event.recording === view.recording)
    .map((event) => `${rounded(event.from_s)},${rounded(event.to_s - event.from_s)},${event.verdict}`);
  const stem = shownRecording().name.replace(/\.\w+$/, "").replace(/[^\p{L}\p{N}-]+/gu, "_");
  download(`${stem}_annotations.txt`, ["# MNE-Annotations", "# onset, duration, description", ...rows]);
}

// Drawing

function surface(id) {
  const canvas = byId(id);
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = FONT;
  return { pen, width, height };
}

function line(pen, tone, x0, y0, x1, y1) {
  pen.strokeStyle = tone;
  pen.beginPath();
  pen.moveTo(x0, y0);
  pen.lineTo(x1, y1);
  pen.stroke();
}

function shade(pen, tone, opacity, left, top, width, height) {
  pen.save();
  pen.fillStyle = tone;
  pen.globalAlpha = opacity;
  pen.fillRect(left, top, width, height);
  pen.restore();
}

// Each column of pixels shows the highest score in it, and is grey if any of its time was not seen.
function drawScores(pen, width, top, bottom, start_s, end_s) {
  const scores = traces[view.recording];
  const y = (score) => bottom - score * (bottom - top);
  line(pen, colour("line"), 0, bottom, width, bottom);
  if (!scores) return;
  const grey = colour("line");
  const blue = colour("blue");
  for (let x = 0; x < width; x++) {
    const first = Math.floor(start_s + ((end_s - start_s) * x) / width);
    const stop = Math.max(Math.floor(start_s + ((end_s - start_s) * (x + 1)) / width), first + 1);
    let highest = 0;
    let unseen = false;
    for (const value of scores.subarray(first, stop)) {
      if (value > data.score_steps) unseen = true;
      else highest = Math.max(highest, value / data.score_steps);
    }
    if (unseen) shade(pen, grey, 1, x, top, 1, bottom - top);
    shade(pen, blue, 0.55, x, y(highest), 1, bottom - y(highest));
  }
  const threshold = y(shownRecording().threshold);
  pen.setLineDash([4, 4]);
  line(pen, colour("soft"), 0, threshold, width, threshold);
  pen.setLineDash([]);
}

function drawOverview() {
  const { pen, width, height } = surface("overview");
  const duration_s = shownRecording().duration_s;
  const x = (seconds) => (seconds / duration_s) * width;
  const top = 12;
  const bottom = height - AXIS_PIXELS;
  drawScores(pen, width, top, bottom, 0, duration_s);
  for (const event of eventsOf(view.recording)) {
    const faint = isNearMiss(event) && event.verdict === UNREVIEWED;
    const left = x(event.from_s);
    const markWidth = Math.max(x(event.to_s - event.from_s), 3); // so that a short event still shows
    shade(pen, colour(event.verdict), faint ? 0.3 : 1, left, 0, markWidth, top - 3);
    if (event === view.event) shade(pen, colour("ink"), 0.2, left, 0, markWidth, bottom);
  }
  const step_s = OVERVIEW_TICKS_S.find((seconds) => x(seconds) >= OVERVIEW_TICK_PIXELS) ?? duration_s;
  pen.fillStyle = colour("soft");
  for (let time_s = 0; time_s < duration_s; time_s += step_s) {
    line(pen, colour("soft"), x(time_s), bottom, x(time_s), bottom + 4);
    pen.fillText(clock(time_s), x(time_s) + 2, height - 3);
  }
}

function drawStrip() {
  const { pen, width, height } = surface("strip");
  const event = view.event;
  if (!event) return;
  const x = (seconds) => ((seconds - event.start_s) / (event.end_s - event.start_s)) * width;
  drawScores(pen, width, 8, height - 1, event.start_s, event.end_s);
  shade(pen, colour(event.verdict), 1, x(event.from_s), 0, x(event.to_s) - x(event.from_s), 5);
  pen.strokeStyle = colour("ink");
  pen.strokeRect(x(view.left_s), 0.5, x(view.left_s + view.page_s) - x(view.left_s), height - 1);
}

function drawGrid(pen, x, height) {
  const every_s = GRID_LABELS_S.find((seconds) => x(seconds) - x(0) >= GRID_LABEL_PIXELS) ?? 30;
  pen.fillStyle = colour("soft");
  for (let second = Math.ceil(view.left_s); second < view.left_s + view.page_s; second++) {
    line(pen, colour("line"), x(second), 0, x(second), height - AXIS_PIXELS);
    if (second % every_s === 0) pen.fillText(clock(second), x(second) + 2, height - 3);
  }
}

function drawChannel(pen, samples, x, middle) {
  const { start_s } = view.event;
  const pixelsPerCount = (data.uv_per_count / view.scale) * PIXELS_PER_MM;
  const first = Math.max(Math.ceil((view.left_s - start_s) * data.rate_hz), 0);
  const stop = Math.min(first + view.page_s * data.rate_hz, samples.length);
  pen.beginPath();
  for (let i = first; i < stop; i++) {
    if (samples[i] === data.lost) continue;
    const point = [x(start_s + i / data.rate_hz), middle + samples[i] * pixelsPerCount];
    if (i === first || samples[i - 1] === data.lost) pen.moveTo(...point);
    else pen.lineTo(...point);
  }
  pen.stroke();
}

function drawCalibration(pen, right, bottom) {
  const microvolts = CALIBRATION_MM * view.scale;
  pen.lineWidth = 2;
  line(pen, colour("blue"), right, bottom, right, bottom - CALIBRATION_MM * PIXELS_PER_MM);
  pen.fillStyle = colour("blue");
  pen.textAlign = "right";
  pen.fillText(`${microvolts} µV`, right - 4, bottom);
}

function drawEeg() {
  const { pen, width, height } = surface("eeg");
  const { event, samples } = view;
  if (!event || !samples) return;
  if (!samples.length) {
    pen.fillText("The page had no room for the EEG of this event.", LABEL_PIXELS, 40);
    return;
  }
  const { channels, taken } = data.recordings[event.recording];
  const x = (seconds) => LABEL_PIXELS + ((seconds - view.left_s) / view.page_s) * (width - LABEL_PIXELS);
  const bottom = height - AXIS_PIXELS;
  const left = Math.max(x(event.from_s), LABEL_PIXELS);
  shade(pen, colour(event.verdict), 0.1, left, 0, Math.max(x(event.to_s) - left, 0), bottom);
  drawGrid(pen, x, height);
  const frames = samples.length / channels.length;
  channels.forEach((name, row) => {
    const middle = ((row + 1) * bottom) / (channels.length + 1);
    pen.strokeStyle = pen.fillStyle = colour("ink");
    pen.lineWidth = 0.8;
    drawChannel(pen, samples.subarray(row * frames, (row + 1) * frames), x, middle);
    pen.font = taken.includes(name) ? `bold ${FONT}` : FONT;
    pen.fillText(name, 0, middle + 4, LABEL_PIXELS - 4);
  });
  pen.lineWidth = 1.5;
  if (x(event.from_s) >= LABEL_PIXELS) line(pen, colour("seizure"), x(event.from_s), 0, x(event.from_s), bottom);
  drawCalibration(pen, width - 4, bottom - 4);
}

// The list, and the texts

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// Before its verdict, a wearer's mark or a fault says what it is. The list's headings tell that of the others.
function rowLabel(event) {
  if (event.verdict !== UNREVIEWED) return event.verdict;
  if (event.source === "alarm" || isNearMiss(event)) return "";
  return event.source;
}

function fillRow(event) {
  event.row.dataset.verdict = event.verdict;
  event.row.replaceChildren(
    element("span", clock(event.from_s)),
    element("span", `${Math.round(event.to_s - event.from_s)} s`),
    element("span", event.score?.toFixed(2) ?? ""),
    element("span", rowLabel(event), "verdict"),
  );
  if (data.recordings.length > 1) event.row.append(element("span", data.recordings[event.recording].name, "file"));
}

function addToList(title, members) {
  byId("list").append(element("h3", `${title} (${members.length})`));
  for (const event of members) {
    event.row = element("button", "");
    event.row.onclick = () => choose(event);
    fillRow(event);
    byId("list").append(event.row);
  }
}

function heading(event) {
  if (!event) return "There is no event in this recording.";
  const clock_s = data.recordings[event.recording].clock_s;
  const timeOfDay = clock_s === null ? "" : ` (time of day ${clock((clock_s + event.onset_s) % DAY_S)})`;
  return `${event.source[0].toUpperCase()}${event.source.slice(1)} at ${clock(event.onset_s)}${timeOfDay}`;
}

function progress() {
  const alarms = events.filter((event) => !isNearMiss(event));
  const judged = alarms.filter((event) => event.verdict !== UNREVIEWED);
  const seizures = events.filter((event) => event.verdict === "seizure");
  return `${judged.length} of ${alarms.length} events judged; seizures: ${seizures.length}`;
}

function redraw() {
  const event = view.event;
  byId("progress").textContent = progress();
  byId("heading").textContent = heading(event);
  byId("recording").value = view.recording;
  byId("page").value = view.page_s;
  byId("scale").value = view.scale;
  byId("onset").value = event ? rounded(event.from_s) : "";
  byId("end").value = event ? rounded(event.to_s) : "";
  for (const button of byId("verdicts").children) {
    button.disabled = !event;
    button.ariaPressed = event?.verdict === button.dataset.verdict && event.verdict !== UNREVIEWED;
  }
  drawOverview();
  drawStrip();
  drawEeg();
}

// What the reviewer does

function pageTo(left_s) {
  if (!view.event) return;
  view.left_s = clamp(left_s, view.event.start_s, view.event.end_s - view.page_s);
  redraw();
}

function scrollListTo(row) {
  const list = byId("list");
  const bottom = row.offsetTop + row.offsetHeight;
  list.scrollTop = clamp(list.scrollTop, bottom - list.clientHeight, row.offsetTop);
}

// The event is null for a recording that has none.
async function choose(event, recording = event.recording) {
  if (view.event) view.event.row.ariaCurrent = false;
  Object.assign(view, { event, recording, samples: null });
  if (event) {
    event.row.ariaCurrent = true;
    scrollListTo(event.row);
    pageTo(Math.round(event.from_s - SHARE_BEFORE_ONSET * view.page_s));
  }
  keep();
  const packed = data.recordings[recording].scores;
  if (packed !== null) traces[recording] ??= await inflated(packed);
  const samples = event ? await samplesOf(event) : null;
  if (view.event === event) view.samples = samples; // or the reviewer has moved on meanwhile
  redraw();
}

function chooseNeighbour(offset) {
  const next = events[view.event ? view.event.index + offset : 0];
  if (next) choose(next);
}

function change(fields) {
  if (!view.event) return;
  Object.assign(view.event, fields);
  fillRow(view.event);
  keep(view.event);
  redraw();
}

function judge(verdict) {
  if (!view.event) return;
  const { onset_s, duration_s } = view.event;
  if (verdict === UNREVIEWED) {
    change({ verdict, from_s: onset_s, to_s: onset_s + duration_s });
  } else {
    change({ verdict });
    chooseNeighbour(1);
  }
}

// Either edge pushes the other before it, so an event never ends before it starts.
function moveEdge(edge, time_s) {
  if (!view.event || !Number.isFinite(time_s)) {
    redraw(); // which puts back what was typed over
    return;
  }
  const { from_s, to_s } = view.event;
  const last_s = shownRecording().duration_s;
  if (edge === "onset") {
    const onset_s = clamp(time_s, 0, last_s - LEAST_DURATION_S);
    change({ from_s: onset_s, to_s: Math.max(to_s, onset_s + LEAST_DURATION_S) });
  } else {
    const end_s = clamp(time_s, LEAST_DURATION_S, last_s);
    change({ from_s: Math.min(from_s, end_s - LEAST_DURATION_S), to_s: end_s });
  }
}

function setView(fields) {
  Object.assign(view, fields);
  keep();
  redraw();
  pageTo(view.left_s);
}

function stepScale(offset) {
  const place = clamp(SCALES_UV_PER_MM.indexOf(view.scale) + offset, 0, SCALES_UV_PER_MM.length - 1);
  setView({ scale: SCALES_UV_PER_MM[place] });
}

function onKey(press) {
  const typing = press.target instanceof HTMLInputElement;
  if (typing || press.ctrlKey || press.metaKey || press.altKey) return;
  const step_s = press.shiftKey ? 1 : view.page_s;
  const verdict = VERDICT_KEYS[press.key.toLowerCase()];
  const actions = {
    ArrowUp: () => chooseNeighbour(-1),
    ArrowDown: () => chooseNeighbour(1),
    ArrowLeft: () => pageTo(view.left_s - step_s),
    ArrowRight: () => pageTo(view.left_s + step_s),
    "+": () => stepScale(-1),
    "=": () => stepScale(-1),
    "-": () => stepScale(1),
  };
  if (verdict) {
    press.preventDefault();
    if (!press.repeat) judge(verdict); // a key that is held must not judge events unseen
  } else if (actions[press.key]) {
    press.preventDefault();
    actions[press.key]();
  }
}

function onOverviewClick(click) {
  const time_s = (click.offsetX / click.target.clientWidth) * shownRecording().duration_s;
  const distance = (event) => Math.max(event.from_s - time_s, time_s - event.to_s);
  const [nearest] = eventsOf(view.recording).sort((a, b) => distance(a) - distance(b));
  if (nearest) choose(nearest);
}

function onEegClick(click) {
  if (click.offsetX < LABEL_PIXELS) return;
  const share = (click.offsetX - LABEL_PIXELS) / (click.target.clientWidth - LABEL_PIXELS);
  moveEdge(click.shiftKey ? "end" : "onset", Math.round((view.left_s + share * view.page_s) * 10) / 10);
}

function onStripClick(click) {
  if (!view.event) return;
  const { start_s, end_s } = view.event;
  const time_s = start_s + (click.offsetX / click.target.clientWidth) * (end_s - start_s);
  pageTo(Math.round(time_s - view.page_s / 2));
}

function offer(id, options, chosen) {
  for (const [value, text] of options) byId(id).append(new Option(text, value));
  byId(id).onchange = (change) => chosen(Number(change.target.value));
}

function fillMenus() {
  const names = data.recordings.map((recording, index) => [index, recording.name]);
  const pages = PAGES_S.map((page_s) => [page_s, `${page_s} s a page`]);
  const scales = SCALES_UV_PER_MM.map((scale) => [scale, `${scale} µV/mm`]);
  offer("recording", names, (index) => choose(eventsOf(index)[0] ?? null, index));
  offer("page", pages, (page_s) => setView({ page_s }));
  offer("scale", scales, (scale) => setView({ scale }));
}

function listen() {
  for (const button of byId("verdicts").children) button.onclick = () => judge(button.dataset.verdict);
  for (const edge of ["onset", "end"]) {
    byId(edge).onchange = () => moveEdge(edge, byId(edge).valueAsNumber);
    byId(edge).addEventListener("keydown", (press) => {
      if (press.key === "Enter") byId(edge).blur(); // so that the keys judge again
    });
  }
  byId("save").onclick = saveTable;
  byId("save-mne").onclick = saveForMne;
  byId("earlier").onclick = () => pageTo(view.left_s - view.page_s);
  byId("later").onclick = () => pageTo(view.left_s + view.page_s);
  byId("overview").onclick = onOverviewClick;
  byId("eeg").onclick = onEegClick;
  byId("strip").onclick = onStripClick;
  addEventListener("keydown", onKey);
  addEventListener("resize", redraw);
  addEventListener("storage", () => { // another tab of this page has kept a verdict
    restored();
    events.forEach(fillRow);
    redraw();
  });
}

function start() {
  const record = restored();
  view.page_s = record.page_s ?? view.page_s;
  view.scale = record.scale ?? view.scale;
  addToList("Events", events.filter((event) => !isNearMiss(event)));
  addToList("Near misses", events.filter(isNearMiss));
  fillMenus();
  listen();
  const first = events[record.at] ?? events[0] ?? null;
  choose(first, first ? first.recording : 0);
}

start();
