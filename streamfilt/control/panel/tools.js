// Everything that acts on the whole filter: Learn, presets, undo, devices, saving and the monitor.

import { request } from "./api.js";
import {
  afterChanges,
  change,
  nextStep,
  putConfig,
  putDevices,
  record,
  steps,
  takeStep,
} from "./changes.js";
import { byId, element, setText } from "./dom.js";
import { attachMenu } from "./menu.js";
import { reportFailure } from "./stages.js";
import { hertz } from "./units.js";

const LEARN_S = 6;
const LEARN_TIMEOUT_MS = 60_000;

const progress = byId("result").querySelector("progress");
let config = null;
let status = null;
let listening = false;

function showResult(title, lines = []) {
  byId("result").hidden = false;
  setText(byId("result-title"), title);
  byId("result-lines").replaceChildren(...lines.map((line) => element("li", {}, line)));
  progress.hidden = !listening;
  byId("close").hidden = listening;
}

function closeResult() {
  byId("result").hidden = !listening;
}

function summarize({ lowest_pitch_hz: pitch, hum_hz: hum }, changed) {
  const voice = pitch === null ? "No clear voice" : `Lowest pitch ${hertz(Math.round(pitch))}`;
  const found = `${voice}, ${hum === null ? "no hum" : `${hum} Hz hum`}.`;
  if (!changed) return `${found} The filter is unchanged.`;
  return `${found} ${pitch === null ? "Only the hum notches were set." : "The filter is set."}`;
}

async function learn() {
  if (listening) return;
  listening = true;
  showResult(`Listening for ${LEARN_S} seconds. Speak as you normally would.`);
  const started = performance.now();
  const advance = () => (progress.value = (performance.now() - started) / (1000 * LEARN_S));
  const timer = setInterval(advance, 50);
  advance();
  let result;
  try {
    const options = { body: { seconds: LEARN_S }, signal: AbortSignal.timeout(LEARN_TIMEOUT_MS) };
    const response = await request("POST", "learn", options);
    const found = await response.json();
    const before = { config: found.previous, etag: found.previous_etag };
    const after = { config: found.config, etag: response.headers.get("ETag") };
    record({ name: "Learn", before, after });
    const retry = "To set the highpass, press Learn again and keep speaking until it ends.";
    const lines = found.lowest_pitch_hz ? found.notes : [...found.notes, retry];
    result = [summarize(found, before.etag !== after.etag), lines];
  } catch (refusal) {
    result = ["Learn failed.", [refusal.message]];
  }
  clearInterval(timer);
  listening = false;
  showResult(...result);
}

async function presetMenu() {
  const presets = await (await request("GET", "presets")).json();
  const offered = presets.filter(({ listed, live }) => listed && live);
  return offered.map(({ name, summary, stages }) => {
    const send = (now, etag) => putConfig({ ...now, stages }, etag);
    const choose = () => reportFailure(change(`the preset ${name}`, send).then(closeResult));
    return { name, detail: summary, choose };
  });
}

async function deviceMenu() {
  const found = await (await request("GET", "devices")).json();
  const fallback = config.live.virtual_mic ? "None" : "The system's default";
  const extra = {
    input: [{ name: "The system's default", value: null }],
    output: [{ name: fallback, value: null }],
  };
  if (!config.live.virtual_mic && !config.live.virtual_speaker) {
    extra.output.push({ name: "None", value: "none" });
  }
  const entry = (way, { name, value }) => {
    const chosen = config.live[way] ?? null;
    const send = () => putDevices({ [way]: value });
    return {
      name,
      current: chosen === value || (chosen !== null && name === status[way]),
      choose: () => reportFailure(change(`the ${way} device`, send)),
    };
  };
  return Object.keys(found).flatMap((way) => [
    way,
    ...[...extra[way], ...found[way]].map((device) => entry(way, device)),
  ]);
}

async function save() {
  const { warnings } = await (await request("POST", "save")).json();
  if (warnings.length) showResult("The config is saved.", warnings);
}

async function download() {
  const link = element("a", { download: "streamfilt.toml" });
  link.href = URL.createObjectURL(await (await request("GET", "config.toml")).blob());
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

const setMonitor = (removed) => reportFailure(request("PUT", "monitor", { body: { removed } }));
const removesSomething = () => config.stages.some((s) => s.enabled && s.type !== "gain");

function showSteps() {
  const [undo, redo] = [nextStep("undo"), nextStep("redo")];
  byId("undo").disabled = !undo.possible;
  byId("redo").hidden = !redo.possible;
  const blocked = undo.step ? "No undo: the filter was changed elsewhere" : "Nothing to undo";
  setText(byId("undo-note"), undo.possible ? `Last change: ${undo.step.name}` : blocked);
}

function showSaving() {
  const file = status.config_file?.split(/[\\/]/).at(-1);
  const saved = file ? `Saved in ${file}` : "No changes";
  setText(byId("saved"), status.unsaved ? "Unsaved changes" : saved);
  byId("saved").classList.toggle("raised", status.unsaved);
  byId("save").disabled = !(file && status.unsaved);
  const advice = "Save needs a config file. Run: streamfilt save FILE";
  setText(byId("save-note"), file ? "" : advice);
}

function showMonitor() {
  let note = "";
  if (status.monitor_removed) {
    note = "You hear only what is removed. The meters, recordings and calls keep the filtered audio.";
  } else if (status.output === "none") {
    note = "To hear what is removed, choose an output under Devices.";
  } else if (!removesSomething()) {
    note = "Nothing is removed, so there is nothing to hear.";
  }
  byId("monitor").setAttribute("aria-pressed", status.monitor_removed);
  byId("monitor").disabled = Boolean(note) && !status.monitor_removed;
  setText(byId("monitor-note"), note);
}

export function updateToolsForConfig(newConfig) {
  config = newConfig;
  // Otherwise the output would be silent while the meters move.
  if (status?.monitor_removed && !removesSomething()) setMonitor(false);
}

export function updateToolsForStatus(newStatus) {
  status = newStatus;
  if (!config) return;
  showSaving();
  showMonitor();
  byId("learn").disabled = status.state !== "running";
  const auto = status.learning ? ["waiting for speech"] : status.learned;
  const note = auto.length ? `Auto: ${auto.join("; ")}.` : "";
  setText(byId("learn-note"), byId("learn").disabled ? "Learn needs a running input." : note);
}

attachMenu("presets", presetMenu);
attachMenu("choose-devices", deviceMenu);
steps.addEventListener("change", showSteps);
steps.addEventListener("replace", closeResult);
steps.addEventListener("restart", () =>
  showResult("streamfilt was restarted, and its filter is not the one from before.", [
    "Changes that were not saved are gone. Undo brings them back.",
  ]),
);
byId("learn").addEventListener("click", learn);
byId("close").addEventListener("click", closeResult);
byId("monitor").addEventListener("click", () => setMonitor(!status.monitor_removed));
byId("save").addEventListener("click", () => reportFailure(afterChanges(save)));
byId("download").addEventListener("click", () => reportFailure(afterChanges(download)));
for (const id of ["undo", "redo"]) {
  byId(id).addEventListener("click", () => reportFailure(takeStep(id)));
}
addEventListener("keydown", (event) => {
  const shortcut = (event.ctrlKey || event.metaKey) && event.key.toLowerCase() === "z";
  if (!shortcut || event.target.matches("input") || byId("chain").disabled) return;
  event.preventDefault();
  reportFailure(takeStep(event.shiftKey ? "redo" : "undo"));
});
