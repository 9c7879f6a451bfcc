// Draws a report from the JSON in its page. Text goes in as text nodes, so it is never markup.

const $ = (selector, root = document) => root.querySelector(selector);
const data = (id) => JSON.parse(document.getElementById(id)?.textContent ?? "null");

function make(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function styled(node, styles) {
  for (const [name, value] of Object.entries(styles)) node.style.setProperty(name, value);
  return node;
}

const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
const percent = (share) => `${100 * share}%`;
const decibels = (db) => (db === null ? "−∞" : (Math.round(db * 10) / 10 + 0).toFixed(1).replace("-", "−"));

function clock(seconds, decimals = 0) {
  const rounded = Number(seconds.toFixed(decimals));
  const [hours, minutes] = [Math.floor(rounded / 3600), Math.floor(rounded / 60) % 60];
  const rest = (rounded % 60).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  return hours ? `${hours}:${String(minutes).padStart(2, "0")}:${rest}` : `${minutes}:${rest}`;
}

const duration = (seconds) => (seconds < 60 ? `${seconds.toFixed(1)} s` : clock(seconds));

const run = data("run");
const text = (number) => run.texts[number];
const RESULTS = {
  failed: run.dryRun ? "Would fail" : "Failed",
  warning: "Warning",
  done: run.dryRun ? "To filter" : "Filtered",
  skipped: "Skipped",
};

// The fields are in the order of `_Table.add`, and the rows in the page's default order.
const rows = data("rows").map((fields, number) => {
  const [source, target, result, skipped, problems, notes, filter, change, seconds, format, levels] = fields;
  return {
    number, result, skipped, change, seconds, format, levels,
    folder: text(source[0]),
    name: source[1],
    source: text(source[0]) + source[1],
    target: text(target[0]) + target[1],
    problems: problems.map(text),
    notes: notes.map(text),
    filter: text(filter),
    examined: document.getElementById(`file-${number}`) !== null,
  };
});

function showTotals() {
  const names = { ...RESULTS, warning: "with warnings" };
  for (const [result, name] of Object.entries(names)) {
    const files = run.counts[result]?.toLocaleString("en");
    if (files) $("#totals").append(make("span", `pill ${result}`, `${files} ${name.toLowerCase()}`));
  }
  const notices = [
    run.dryRun && "This was a dry run: only this page was written. It shows what a real run would do.",
    run.interrupted && "The run stopped early. These are the files that it had reached.",
    run.leftOut && `To keep the page small, the table leaves out ${count(run.leftOut, "file")} at its end.`,
  ].filter(Boolean);
  Object.assign($("#banner"), { textContent: notices.join(" "), hidden: !notices.length });
}

// The table

const ROWS_AT_ONCE = 500;
const byText = new Intl.Collator("en", { numeric: true }).compare;
const size = (row) => (row.change === null ? -1 : Math.abs(row.change));
const COLUMNS = [
  { key: "name", title: "File", compare: (a, b) => byText(a.source, b.source) },
  { key: "result", title: "Result", compare: (a, b) => a.number - b.number },
  { key: "change", title: "Change", compare: (a, b) => size(a) - size(b), largestFirst: true },
  { key: "seconds", title: "Length", compare: (a, b) => a.seconds - b.seconds, largestFirst: true },
  { key: "filter", title: "Filter", compare: (a, b) => byText(a.filter, b.filter) },
];
const largestChange = rows.reduce((most, row) => Math.max(most, size(row)), 1);
const body = $("tbody");
let listed = rows;
let selected = null;

function tableRow(row) {
  const button = make("button", row.examined ? "examined" : "", make("span", "folder", row.folder), row.name);
  button.tabIndex = -1;
  const name = make("td", "name", button);
  if (row.problems.length) name.append(make("small", row.result, row.problems.join("; ")));
  const change = make("td", "change");
  if (row.change !== null) {
    const bar = styled(make("i"), { width: `${(100 * size(row)) / largestChange}px` });
    change.append(make("span", "", `${decibels(row.change)} dB`), bar);
  }
  return make(
    "tr", "", name,
    make("td", "result", make("span", `pill ${row.result}`, RESULTS[row.result])),
    change,
    make("td", "seconds", row.seconds === null ? "" : duration(row.seconds)),
    make("td", "filter", row.filter),
  );
}

function showMoreRows() {
  body.append(...listed.slice(body.rows.length, body.rows.length + ROWS_AT_ONCE).map(tableRow));
  $("#more").hidden = body.rows.length === listed.length;
  markSelected();
}

function listRows() {
  const wanted = $("#search").value.trim().toLowerCase();
  const matches = (row) => [row.source, row.filter, RESULTS[row.result], ...row.problems]
    .some((part) => part.toLowerCase().includes(wanted));
  listed = wanted ? rows.filter(matches) : rows;
  const all = count(rows.length, "file");
  $("#shown").textContent = wanted ? `${listed.length} of ${all}` : `${all}, ${duration(run.seconds)} of audio`;
  body.replaceChildren();
  showMoreRows();
  $("#table").scrollTop = 0;
}

/** The whole table is one stop for the Tab key, and the arrow keys move within it. */
function markSelected() {
  $("[aria-current]", body)?.removeAttribute("aria-current");
  $("[tabindex='0']", body)?.setAttribute("tabindex", -1);
  const current = body.rows[listed.indexOf(selected)];
  current?.setAttribute("aria-current", "true");
  (current ?? body.rows[0])?.querySelector("button").setAttribute("tabindex", 0);
}

function setUpTable() {
  for (const { key, title, compare, largestFirst } of COLUMNS) {
    const cell = make("th", key, make("button", "", title));
    cell.scope = "col";
    if (key === "result") cell.ariaSort = "ascending";
    cell.onclick = () => {
      const descending = cell.ariaSort ? cell.ariaSort === "ascending" : largestFirst;
      $("[aria-sort]").removeAttribute("aria-sort");
      cell.ariaSort = descending ? "descending" : "ascending";
      rows.sort((a, b) => (descending ? -1 : 1) * compare(a, b) || a.number - b.number);
      listRows();
    };
    $("thead tr").append(cell);
  }
  $("#search").oninput = listRows;
  $("#search").hidden = rows.length < 10;
  $("#more").onclick = () => {
    const next = body.rows.length;
    showMoreRows();
    $("button", body.rows[next]).focus();
  };
  body.onclick = ({ target }) => {
    showFile(listed[target.closest("tr").sectionRowIndex]);
    $("#file .heading").scrollIntoView({ block: "nearest" });
  };
  body.onkeydown = (event) => {
    const at = event.target.closest("tr").sectionRowIndex;
    const steps = { ArrowDown: 1, ArrowUp: -1, PageDown: 10, PageUp: -10, Home: -at, End: body.rows.length - 1 - at };
    if (!(event.key in steps)) return;
    event.preventDefault();
    const to = Math.min(Math.max(at + steps[event.key], 0), listed.length - 1);
    if (to >= body.rows.length) showMoreRows();
    showFile(listed[to]);
    $("button", body.rows[to]).focus();
  };
  listRows();
}

// One file

function showFile(row) {
  if (row === selected) return;
  selected = row;
  markSelected();
  playing?.pause();
  $("#file").hidden = false;
  $("#file-name").textContent = row.source;
  $("#file-target").textContent = row.target === row.source ? "in place" : `→ ${row.target}`;

  const [rate, channels] = row.format;
  const [peakIn, peakOut, rmsIn, rmsOut] = row.levels.map(decibels);
  const facts = row.change === null ? {} : {
    Audio: `${rate / 1000} kHz ${["mono", "stereo"][channels - 1] ?? count(channels, "channel")}`,
    Peak: `${peakIn} → ${peakOut} dBFS`,
    RMS: `${rmsIn} → ${rmsOut} dBFS`,
    Filter: row.filter,
  };
  $("#facts").replaceChildren(
    ...Object.entries(facts).map(([name, value]) => make("div", "", make("dt", "", name), make("dd", "", value))),
  );

  const notes = [...row.notes];
  if (row.skipped !== null) notes.push(`This run skipped the file: ${text(row.skipped) || "it is done"}.`);
  if (run.dryRun && row.result === "done" && row.seconds === null) {
    notes.push("An earlier job would write this file first, so it cannot be measured yet.");
  }
  if (!row.examined && row.change !== null && rows.some((other) => other.examined)) {
    notes.push("Only the files marked ▶, which changed most, have pictures and sound.");
  }
  $("#messages").replaceChildren(
    ...row.problems.map((problem) => make("li", row.result, problem)),
    ...notes.map((note) => make("li", "", note)),
  );

  const file = data(`file-${row.number}`);
  $("#pictures").replaceChildren(...(file ? pictures(file, row) : []));
  $("#players").replaceChildren();
  if (file?.moments.length) {
    const title = make("h3", "", "Where the most was removed");
    const hint = make("span", "", "Low sounds need headphones.");
    const players = file.moments.map((moment, index) => player(moment, index, channels));
    $("#players").append(make("div", "legend", title, hint), ...players);
  }
}

const CURVE_COLOURS = ["#ffb547", "#a5e06b", "#ff7079", "#c0a4ff", "#e8e24a", "#b0b8c4"];
const height = (hz) => 1 - Math.log(hz / run.scale.lowHz) / Math.log(run.scale.highHz / run.scale.lowHz);
const tick = (label, side, share) => styled(make("span", "tick", label), { [side]: percent(share) });
const swatch = (colour) => styled(make("i"), { background: colour });

function spectrogram(title, url, cutoffs) {
  const image = Object.assign(make("img"), { src: url, alt: `Low-frequency spectrogram: ${title}` });
  const svg = (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag);
  const curves = svg("svg");
  curves.setAttribute("viewBox", "0 0 1 1");
  curves.setAttribute("preserveAspectRatio", "none");
  curves.ariaHidden = "true";
  cutoffs.forEach(({ hz }, index) => {
    const points = hz.map((value, column) => {
      const y = value ? Math.min(Math.max(height(value), 0.01), 0.99) : 1.1;
      return `${(column + 0.5) / hz.length} ${y}`;
    });
    const path = curves.appendChild(svg("path"));
    path.setAttribute("d", `M${points.join("L")}`);
    path.setAttribute("stroke", CURVE_COLOURS[index]);
  });
  const ticks = [20, 50, 100, 200, 500].map((hz) => tick(hz === 500 ? "500 Hz" : hz, "top", height(hz)));
  return make("div", "plot", image, curves, make("h3", "", title), ...ticks);
}

function timeAxis(seconds) {
  const steps = [0.01, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200];
  const most = innerWidth > 760 ? 12 : 5;
  const step = steps.find((size) => seconds / size <= most) ?? 3600 * Math.ceil(seconds / most / 3600);
  const axis = make("div", "times");
  for (let n = 0; n * step < 0.97 * seconds; n++) {
    axis.append(tick(clock(n * step, step < 0.1 ? 2 : step < 1 ? 1 : 0), "left", (n * step) / seconds));
  }
  return axis;
}

function pictures(file, { seconds, format }) {
  const span = (className, start, end, ...children) => styled(make("i", className, ...children), {
    left: percent(start / seconds),
    width: percent((end - start) / seconds),
  });
  const legend = make("div", "legend");
  file.cutoffs.forEach(({ channels, hz }, index) => {
    const [low, high] = [Math.min(...hz.filter(Boolean)), Math.max(...hz)].map(Math.round);
    const column = seconds / hz.length;
    const coarse = column > 0.2 ? ` (the highest in each ${duration(column)})` : "";
    const range = low === high ? `${low} Hz` : `${low} to ${high} Hz${coarse}`;
    legend.append(make("span", "", swatch(CURVE_COLOURS[index]), `Cutoff${channels && ` of ${channels}`}, ${range}`));
  });
  const kinds = { wind: ["gust of wind", "gusts of wind"], burst: ["pop or thump", "pops or thumps"] };
  for (const [kind, events] of Object.entries(file.eventCounts)) {
    legend.append(make("span", kind, make("i"), `${events} ${kinds[kind][events === 1 ? 0 : 1]}`));
  }
  if (!file.events.length) legend.append("No wind, pops or thumps found");
  const shades = swatch(`linear-gradient(to right, ${run.scale.colours})`);
  const ends = [file.topDb - run.scale.rangeDb, file.topDb].map((db) => `${db}`.replace("-", "−"));
  legend.append(make("span", "shades", ends[0], shades, `${ends[1]} dBFS`));

  const describe = ({ start, end, channels, level }) => `${clock(start, 1)}, ${(end - start).toFixed(2)} s, `
    + `${decibels(level)} dBFS${format[1] > 1 ? `, ${channels}` : ""}`;
  const events = file.events.map((event) => {
    return Object.assign(span(event.kind, event.start, event.end), { title: `${event.kind} at ${describe(event)}` });
  });
  const moments = file.moments.map(({ start, seconds }, n) => span("moment", start, start + seconds, n + 1));
  const parts = [
    legend,
    spectrogram("Before", file.before, []),
    spectrogram("After", file.after, file.cutoffs),
    make("div", "lane", make("span", "tick", "Events"), ...events),
    make("div", "lane", make("span", "tick", "Listen"), ...moments),
    timeAxis(seconds),
  ];
  if (events.length) {
    const all = Object.values(file.eventCounts).reduce((sum, n) => sum + n);
    const title = all > events.length ? `List the ${events.length} strongest events` : "List the events";
    const items = file.events.map((e) => make("li", e.kind, make("b", "", e.kind), ` at ${describe(e)}`));
    parts.push(make("details", "", make("summary", "", title), make("ul", "", ...items)));
  }
  return parts;
}

// The players. All three signals of a moment run together, and the switch only fades between them.

const SIGNALS = ["--before", "--after", "--removed"];
const FADE_S = 0.005;
let audio = null; // Browsers allow sound only after a click or a key.
let playing = null;

function decode(base64) {
  const [text, context] = [atob(base64), new OfflineAudioContext(1, 1, 48000)];
  const bytes = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) bytes[n] = text.charCodeAt(n);
  return context.decodeAudioData(bytes.buffer);
}

function drawWaves(canvas, buffers, chosen) {
  const width = (canvas.width = Math.round(canvas.clientWidth * devicePixelRatio));
  const middle = (canvas.height = Math.round(canvas.clientHeight * devicePixelRatio)) / 2;
  const pen = canvas.getContext("2d");
  for (const signal of new Set([0, chosen])) {
    const samples = buffers[signal].getChannelData(0);
    pen.fillStyle = getComputedStyle(canvas).getPropertyValue(SIGNALS[signal]);
    pen.globalAlpha = signal === chosen ? 1 : 0.3;
    for (let x = 0; x < width; x++) {
      const part = samples.subarray((x * samples.length) / width, ((x + 1) * samples.length) / width + 1);
      const [low, high] = [Math.min(...part), Math.max(...part)].map((level) => 1.35 * middle * level);
      pen.fillRect(x, middle - high - 0.5, 1, high - low + 1);
    }
  }
}

function player(moment, index, channels) {
  const root = $("#player").content.firstElementChild.cloneNode(true);
  const [button, slider, canvas] = [".play", "[type=range]", "canvas"].map((selector) => $(selector, root));
  const when = `${clock(moment.start, 1)} to ${clock(moment.start + moment.seconds, 1)}`;
  const gain = Math.round(moment.gainDb);
  root.ariaLabel = `Moment ${index + 1}, ${when}`;
  $("strong", root).textContent = `${index + 1} · from ${clock(moment.start, 1)}`;
  $("small", root).textContent = [
    channels > 1 && `channel ${moment.channel}`,
    gain && `volume ${gain > 0 ? "+" : "−"}${Math.abs(gain)} dB`,
  ].filter(Boolean).join(", ");
  slider.max = moment.seconds;
  slider.step = moment.seconds / 200;

  let buffers = null, chosen = 0, voices = [], origin = 0;
  const position = () => (audio.currentTime - origin) % moment.seconds;
  const decoded = Promise.all(moment.clips.map(decode)).then(
    (result) => { buffers = result; update(); },
    () => { $("small", root).textContent = "This browser cannot play FLAC."; },
  );

  function update() {
    styled(root, { "--colour": `var(${SIGNALS[chosen]})` });
    if (buffers) drawWaves(canvas, buffers, chosen);
    voices.forEach(({ level }, n) => level.gain.setTargetAtTime(n === chosen ? 1 : 0, audio.currentTime, FADE_S));
  }

  function follow(started) {
    if (voices !== started) return;
    slider.value = position();
    requestAnimationFrame(() => follow(started));
  }

  function pause() {
    if (!voices.length) return;
    slider.value = position();
    for (const { source, level } of voices) {
      level.gain.setTargetAtTime(0, audio.currentTime, FADE_S);
      source.stop(audio.currentTime + 10 * FADE_S);
    }
    [voices, playing, button.ariaLabel] = [[], null, "Play"];
  }

  async function play(from) {
    if (navigator.audioSession) navigator.audioSession.type = "playback"; // Despite a phone's mute switch.
    (audio ??= new AudioContext()).resume();
    await decoded;
    if (!buffers || !root.isConnected) return;
    playing?.pause();
    origin = audio.currentTime - from;
    voices = buffers.map((buffer) => {
      const [source, level] = [new AudioBufferSourceNode(audio, { buffer, loop: true }), new GainNode(audio, { gain: 0 })];
      source.connect(level).connect(audio.destination);
      source.start(origin + from, from % moment.seconds);
      return { source, level };
    });
    [playing, button.ariaLabel] = [{ pause }, "Pause"];
    update();
    follow(voices);
  }

  button.onclick = () => (voices.length ? pause() : play(slider.valueAsNumber));
  slider.oninput = () => voices.length && play(slider.valueAsNumber);
  root.querySelectorAll("[type=radio]").forEach((radio, signal) => {
    radio.name = `signal-${index}`;
    radio.onchange = () => { chosen = signal; update(); };
  });
  new ResizeObserver(update).observe(canvas);
  update();
  return root;
}

function offerCopying() {
  for (const item of document.querySelectorAll("#methods > ul li")) {
    const button = item.appendChild(make("button", "copy", "Copy"));
    button.onclick = async () => {
      getSelection().selectAllChildren($("p", item)); // Still helps where the clipboard is refused.
      await navigator.clipboard?.writeText($("p", item).textContent).then(
        () => { button.textContent = "Copied"; },
        () => {},
      );
    };
  }
}

showTotals();
setUpTable();
offerCopying();
if (rows.length) showFile(rows.find((row) => row.examined) ?? rows[0]);
