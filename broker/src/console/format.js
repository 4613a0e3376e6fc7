// Numbers, times and bodies as people read them.

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const SHORT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
/** @type {[seconds: number, unit: string][]} */
const UNITS = [[86_400, "d"], [3600, "h"], [60, "min"], [1, "s"]];

/** @type {(count: number) => string} */
export const whole = (count) => WHOLE.format(count);

/** @type {(value: number) => string} */
export const short = (value) => (Number.isFinite(value) ? SHORT.format(value) : "–");

/** @type {(seconds: number) => string} */
export const span = (seconds) => {
  if (!Number.isFinite(seconds)) return "–";
  if (seconds < 1) return `${short(seconds * 1000)} ms`;
  const [size, unit] = UNITS.find(([least]) => seconds >= least) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
};

/** @type {(time: string | null) => string} */
export const age = (time) => (time ? span(Math.max(1, (Date.now() - Date.parse(time)) / 1000)) : "–");

/** @type {(bytes: number) => string} */
export const size = (bytes) => {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, bytes)) / 3));
  return `${short(bytes / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
};

/**
 * The time of day in UTC, as the log has it.
 * @type {(time: string) => string}
 */
export const clock = (time) => time.slice(11, 23);

/** @type {(message: { body?: unknown, encoding?: string }, indent?: number) => string} */
export const bodyText = ({ body, encoding }, indent) => {
  if (encoding === "json") return JSON.stringify(body, null, indent);
  return encoding === "base64" ? `Base64: ${body}` : String(body ?? "");
};
