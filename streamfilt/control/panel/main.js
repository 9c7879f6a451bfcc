// Connects the panel's parts. What the page shows always comes from the service's events, so a
// change made here and one made elsewhere look the same.

import { findToken, followEvents, setToken } from "./api.js";
import { receive } from "./changes.js";
import { byId } from "./dom.js";
import { Handles } from "./handles.js";
import { Plot } from "./plot.js";
import { Stages } from "./stages.js";
import { showLost, showStatus } from "./status.js";
import { updateToolsForConfig, updateToolsForStatus } from "./tools.js";

const stages = new Stages((index) => plot.select(index));
const handles = new Handles(stages);
const plot = new Plot((axes) => handles.place(axes));

function showConfig({ config, response }) {
  stages.show(config.stages, response);
  handles.setStages(config.stages, response);
  plot.showResponse(response, config.stages);
  updateToolsForConfig(config);
}

findToken();
const reconnect = followEvents({
  config(event) {
    receive(event, showConfig);
  },
  status(status) {
    showStatus(status);
    updateToolsForStatus(status);
    plot.showMovingCutoffs(status.adaptive_cutoffs_hz);
    if (status.state !== "running") plot.showSpectra(null);
  },
  spectra(spectra) {
    plot.showSpectra(spectra);
  },
  lost(problem) {
    showLost(problem);
    plot.showSpectra(null);
  },
});

addEventListener("hashchange", () => {
  findToken();
  reconnect();
});

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value);
  event.target.reset();
  reconnect();
});
