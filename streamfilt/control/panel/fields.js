// The settings that each kind of stage has. A field reads its value from a stage, and turns a new
// value into the keys to send. The service validates the values.

export const TYPES = {
  highpass: "Highpass",
  lowpass: "Lowpass",
  bandpass: "Bandpass",
  bandstop: "Bandstop",
  notch: "Notch",
  gain: "Gain",
  adaptive: "Adaptive",
};

const FAMILIES = {
  butterworth: "Butterworth",
  bessel: "Bessel",
  "linkwitz-riley": "Linkwitz-Riley",
  chebyshev1: "Chebyshev I",
  chebyshev2: "Chebyshev II",
  elliptic: "Elliptic",
};

const DB_PER_OCTAVE = 6;
const ORDERS = Object.fromEntries(
  Array.from({ length: 32 }, (_, i) => [i + 1, `${i + 1} · ${DB_PER_OCTAVE * (i + 1)} dB/oct`]),
);

function field(key, label, more = {}) {
  const read = (stage) => stage[key];
  return { key, label, read, changes: (value) => ({ [key]: value }), ...more };
}

function edge(key, label, side) {
  return field(key, label, {
    unit: "Hz",
    read: (stage) => stage[key][side],
    changes: (value, stage) => ({ [key]: stage[key].map((hz, i) => (i === side ? value : hz)) }),
  });
}

/** One frequency, or the two edges of a band. */
function frequencies(stage, key, label) {
  if (!Array.isArray(stage[key])) return [field(key, label, { unit: "Hz" })];
  return [edge(key, `${label} low`, 0), edge(key, `${label} high`, 1)];
}

// These two drop the settings that do not suit the new choice, so going back restores the stage.
const TYPE = field("type", "Type", {
  options: { ...TYPES, sections: "Sections" },
  offers: (type, stage) => type in TYPES || type === stage.type,
  restores: true,
  waitsForEnter: true, // Passing through a lowpass would silence a call.
});
const FAMILY = field("family", "Family", { options: FAMILIES, restores: true });

// A specification finds its own order, so choosing one turns it into a stage by cutoff.
const ORDER = field("order", "Order", {
  options: ORDERS,
  offers: (order, stage) => stage.family !== "linkwitz-riley" || order % 2 === 0,
  read: (stage, design) => design?.order ?? stage.order,
  changes: (order, stage, design) =>
    stage.cutoff_hz ? { order } : { order, cutoff_hz: design?.cutoff_hz },
});

const CHANNELS = field("channels", "Channels", {
  placeholder: "all",
  read: (stage) => stage.channels?.join(", "),
  changes(value) {
    const all = value === null || /^all$/i.test(value);
    return { channels: all ? null : String(value).split(/[\s,;]+/).filter(Boolean) };
  },
});

function passFilterFields(stage) {
  if (!stage.cutoff_hz) {
    return [
      ...frequencies(stage, "passband_hz", "Passband"),
      ...frequencies(stage, "stopband_hz", "Stopband"),
      field("passband_loss_db", "Pass loss", { unit: "dB" }),
      field("stopband_attenuation_db", "Stop loss", { unit: "dB" }),
    ];
  }
  const ripple = field("passband_loss_db", "Ripple", { unit: "dB", placeholder: "0.5" });
  const floor = field("stopband_attenuation_db", "Floor", { unit: "dB", placeholder: "60" });
  const shaping = { chebyshev1: [ripple], chebyshev2: [floor], elliptic: [ripple, floor] };
  return [...frequencies(stage, "cutoff_hz", "Cutoff"), ...(shaping[stage.family] ?? [])];
}

export function fieldsOf(stage) {
  if (stage.type === "gain") return [TYPE, field("gain_db", "Gain", { unit: "dB" }), CHANNELS];
  if (stage.type === "notch") {
    const frequency = field("frequency_hz", "Frequency", { unit: "Hz" });
    return [TYPE, frequency, field("q", "Q"), field("harmonics", "Harmonics"), CHANNELS];
  }
  if (stage.type === "adaptive") {
    return [
      TYPE,
      field("cutoff_hz", "Cutoff", { unit: "Hz" }),
      field("max_cutoff_hz", "Max cutoff", { unit: "Hz" }),
      field("sensitivity", "Sensitivity"),
      field("lookahead_ms", "Look-ahead", { unit: "ms", placeholder: "5" }),
      CHANNELS,
    ];
  }
  if (stage.type === "sections") {
    return [TYPE, field("sos", "Rows", { readOnly: true, read: ({ sos }) => sos.length }), CHANNELS];
  }
  return [TYPE, FAMILY, ORDER, ...passFilterFields(stage), CHANNELS];
}

/** Replaces the config keys in one of the service's messages by the labels of their fields. */
export function withLabels(message, stage) {
  const fields = stage ? fieldsOf(stage) : [];
  // Quoted text is the user's own. Keys such as "order" are plain words, except at the start.
  return message.replace(/"[^"]*"|\b[a-z]+(?:_[a-z]+)+\b|^[a-z]+\b/g, (word) => {
    if (word.startsWith('"')) return word;
    const label = fields.find(({ key }) => key === word)?.label.replace(/ low$/, "");
    const plain = word.replace(/_(hz|db|ms)$/, "").replaceAll("_", " ");
    return label ?? plain[0].toUpperCase() + plain.slice(1);
  });
}

/** Returns a mild default stage that is valid at any sample rate. */
export function newStage(type, sampleRate) {
  const upTo = (hz) => Math.min(hz, Math.round(0.4 * sampleRate));
  const settings = {
    highpass: { cutoff_hz: 80 },
    adaptive: { max_cutoff_hz: upTo(500) },
    lowpass: { cutoff_hz: upTo(12000), order: 2 },
    bandpass: { cutoff_hz: [300, upTo(3400)], order: 2 },
    bandstop: { cutoff_hz: [200, 300], order: 2 },
    notch: { frequency_hz: 50 },
    gain: { gain_db: 0 },
  };
  return { type, ...settings[type] };
}
