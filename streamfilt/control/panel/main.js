// Joins the panel's parts. What the page shows always comes from the service's events, so a change
// made here and one made elsewhere look the same.

import { downloadConfig, findToken, setToken } from "./api.js";
import { noteVersion } from "./changes.js";
import { byId } from "./dom.js";
import { followEvents } from "./events.js";
import { Handles } from "./handles.js";
import { Plot } from "./plot.js";
import { reportFailure, Stages } from "./stages.js";
import { showLost, showStatus } from "./status.js";

const stages = new Stages((index) => plot.select(index));
const handles = new Handles(stages);
const plot = new Plot((axes) => handles.place(axes));

findToken();
const rejoin = followEvents({
  config({ config, etag, response }) {
    noteVersion(etag);
    stages.show(config.stages, response);
    handles.setStages(config.stages, response);
    plot.showResponse(response);
  },
  status(status) {
    showStatus(status);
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
  rejoin();
});

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value);
  event.target.reset();
  rejoin();
});

byId("download").addEventListener("click", () => reportFailure(downloadConfig()));
