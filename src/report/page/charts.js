// Draws each figure from the JSON inside it. A point is [x, y, lower, upper], with null for missing.
"use strict";

const COLORS = ["#1f6bb0", "#e08a1e", "#2e8b6b", "#8659b5", "#5d6b78", "#c9568c", "#22a3b8", "#8c6239", "#8a9a22", "#14304a"];
const RED = "#b4281e";
const HOUR = 36e5;
const DAY = 24 * HOUR;
const WEIBULL_SHARES = [1e-5, 1e-4, 0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.8, 0.95, 0.999];

Chart.defaults.font.family = getComputedStyle(document.body).fontFamily;
Chart.defaults.color = "#566573";
Chart.defaults.borderColor = "#e9edf0";

const toWeibull = (share) => Math.log(-Math.log1p(-share));
const fromWeibull = (height) => -Math.expm1(-Math.exp(height));
const percent = (share) => `${+(100 * share).toPrecision(3)}%`;

function number(value) {
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-4 || size >= 1e12)) return (+value.toPrecision(4)).toExponential();
  return value.toLocaleString("en", size >= 1000 ? { maximumFractionDigits: 1 } : { maximumSignificantDigits: 4 });
}

const date = (time, parts) => new Date(time).toLocaleString("en-GB", { timeZone: "UTC", ...parts });

/** Ticks on whole minutes, hours, days or months, as many as fit. */
function dateScale(min, max) {
  let parts;
  const afterBuildTicks = (scale) => {
    const wanted = (scale.max - scale.min) / Math.max(2, scale.chart.width / 90);
    const step = [1e3, 1e4, 6e4, 3e5, 9e5, HOUR, 3 * HOUR, 12 * HOUR, DAY, 2 * DAY, 7 * DAY, 14 * DAY].find((step) => step >= wanted);
    const values = [];
    if (step) {
      for (let time = Math.ceil(scale.min / step) * step; time <= scale.max; time += step) values.push(time);
      const day = step >= 3 * HOUR ? { day: "numeric", month: "short" } : {};
      parts = step >= DAY ? day : { ...day, hour: "2-digit", minute: "2-digit", second: step < 6e4 ? "2-digit" : undefined };
    } else {
      const months = [1, 2, 3, 6].find((months) => months * 31 * DAY >= wanted) ?? 12 * Math.ceil(wanted / (365 * DAY));
      const year = new Date(scale.min).getUTCFullYear();
      for (let month = 0; Date.UTC(year, month) <= scale.max; month += months) values.push(Date.UTC(year, month));
      parts = { year: "numeric", month: months < 12 ? "short" : undefined };
    }
    scale.ticks = values.filter((value) => value >= scale.min).map((value) => ({ value }));
  };
  return { type: "linear", min, max, afterBuildTicks, ticks: { maxRotation: 0, callback: (time) => date(time, parts) } };
}

/** Ticks on powers of ten, with 2 and 5 between them where there are few. */
function logScale(format) {
  const afterBuildTicks = (scale) => {
    const steps = scale.max / scale.min < 300 ? [1, 2, 5] : [1];
    const ticks = [];
    for (let power = Math.floor(Math.log10(scale.min)); 10 ** power <= scale.max; power++) {
      ticks.push(...steps.map((step) => ({ value: +`${step}e${power}` })));
    }
    const inside = ticks.filter(({ value }) => value >= scale.min && value <= scale.max);
    if (inside.length > 1) scale.ticks = inside;
  };
  return { type: "logarithmic", afterBuildTicks, ticks: { maxRotation: 0, callback: format } };
}

function extent(series, places) {
  let [min, max] = [Infinity, -Infinity];
  for (const point of series.flatMap((one) => one.points)) {
    for (const value of places.map((place) => point[place]).filter((value) => value !== null)) {
      [min, max] = [Math.min(min, value), Math.max(max, value)];
    }
  }
  return min <= max ? [min, max] : [undefined, undefined];
}

function look(chart, series) {
  if (series.role === "rule") return { color: RED, dash: [6, 4] };
  const isLone = chart.panels.every((panel) => panel.series.every((other) => other.color === 0));
  if (series.role === "fit") return { color: COLORS[isLone ? 1 : series.color % COLORS.length], dash: isLone ? [] : [4, 3] };
  return { color: COLORS[series.color % COLORS.length], dash: [] };
}

const isRanges = (chart) => chart.kind === "band" && chart.axis === "label";

function datasets(chart, series) {
  const { color, dash } = look(chart, series);
  const height = (value) => (value !== null && chart.kind === "weibull" ? toWeibull(value) : value);
  const place = (x, y, point) => (isRanges(chart) ? { x: y, y: x, point } : { x, y, point });
  const data = (at) => series.points.map((point) => place(point[0], height(point[at]), point));
  const line = { order: series.color, type: "line", label: series.name, data: data(1), borderColor: color, backgroundColor: color, borderDash: dash };
  Object.assign(line, { borderWidth: 1.6, pointRadius: series.points.length === 1 ? 3 : 0, pointHitRadius: 6 });
  if (series.role !== "data") return [{ ...line, order: -1, stack: `${series.role} ${series.name}` }];
  if (chart.kind === "bar") return [{ ...line, type: "bar", borderWidth: 0, maxBarThickness: 48 }];
  if (chart.kind === "histogram") return [{ ...line, type: "bar", borderColor: "#fff", borderWidth: 0.5, barPercentage: 1, categoryPercentage: 1 }];
  const dots = { ...line, showLine: false, pointRadius: series.points.length > 100 ? 2 : 3.5, borderWidth: 0 };
  if (chart.kind === "scatter" || chart.kind === "weibull") return [dots];
  const hasBand = series.points.some((point) => point[2] !== null && point[3] !== null);
  const band = { ...line, isBand: true, borderWidth: 0, pointRadius: 0, pointHitRadius: 0, backgroundColor: `${color}38` };
  if (isRanges(chart)) {
    const spans = series.points.filter((point) => point[2] !== null && point[3] !== null);
    const bars = { ...band, type: "bar", grouped: false, barThickness: 9, data: spans.map((point) => place(point[0], point.slice(2), point)) };
    return [dots, bars];
  }
  // A survival curve keeps its height until the next failure.
  const stepped = chart.kind === "steps";
  const edges = hasBand ? [{ ...band, stepped, data: data(2) }, { ...band, stepped, data: data(3), fill: "-1" }] : [];
  return [{ ...line, stepped }, ...edges];
}

function scales(chart, panel, format) {
  // Panels share x. Each has its own y, or else one spike would flatten all the others.
  const all = chart.panels.flatMap((other) => other.series);
  const [first, last] = extent(all, [0]);
  const isBars = chart.kind === "bar" || chart.kind === "histogram";
  let x = { type: "linear", suggestedMin: first, suggestedMax: last, ticks: { maxRotation: 0, maxTicksLimit: 9, callback: number } };
  let y = chart.is_log ? logScale(format) : { type: "linear", beginAtZero: isBars || isRanges(chart), ticks: { maxTicksLimit: 7, callback: format } };
  if (chart.axis === "date") x = dateScale(first - (first === last) * DAY, last + (first === last) * DAY);
  if (chart.axis === "label") {
    const callback = (at) => (chart.labels[at].length > 18 ? `${chart.labels[at].slice(0, 17)}…` : chart.labels[at]);
    // A bar without its label says nothing, so labels shrink and turn, and are never skipped.
    const font = ({ chart: { width } }) => ({ size: isRanges(chart) ? 12 : Math.max(7, Math.min(12, (width - 60) / chart.labels.length)) });
    x = { type: "category", labels: chart.labels, offset: true, grid: { display: false }, ticks: { autoSkip: false, maxRotation: 90, font, callback } };
  }
  if (chart.kind === "histogram") {
    const [min, max] = extent(all, [2, 3]);
    Object.assign(x, { min, max, offset: false, grid: { offset: false } });
    x.ticks.includeBounds = false;
    y.ticks.precision = 0;
  }
  if (chart.kind === "weibull") {
    const [least, most] = extent(panel.series.filter((series) => series.role === "data"), [1]).map(toWeibull);
    const afterBuildTicks = (scale) => {
      scale.ticks = WEIBULL_SHARES.map((share) => ({ value: toWeibull(share) })).filter(({ value }) => value >= scale.min && value <= scale.max);
    };
    x = { ...logScale(number), min: first / 1.2, max: last * 1.2 };
    y = { type: "linear", min: least - 0.4, max: most + 0.4, afterBuildTicks, ticks: { callback: (height) => percent(fromWeibull(height)) } };
  }
  for (const [scale, text] of [[x, chart.x_label], [y, chart.y_label]]) {
    Object.assign(scale, { stacked: chart.is_stacked, title: { display: text !== "", text } });
  }
  return isRanges(chart) ? { x: y, y: x } : { x, y };
}

function tooltip(chart, format) {
  const title = ([item]) => {
    if (!item) return "";
    const [x, , from, to] = item.raw.point;
    if (chart.kind === "histogram") return `${number(from)} to ${number(to)}`;
    if (chart.axis === "date") return date(x, { dateStyle: "medium", timeStyle: x % DAY ? "short" : undefined });
    return chart.axis === "label" ? chart.labels[x] : number(x);
  };
  const label = ({ raw, dataset }) => {
    const [, y, lower, upper] = raw.point;
    const band = lower !== null && upper !== null && chart.kind !== "histogram" ? ` (${format(lower)} to ${format(upper)})` : "";
    return `${dataset.label}: ${y === null ? "none" : format(y)}${band}`;
  };
  return { filter: (item) => !item.dataset.isBand, callbacks: { title, label } };
}

function element(parent, tag, properties) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function draw(figure) {
  const chart = JSON.parse(figure.querySelector("script").textContent);
  const format = chart.is_percent || chart.kind === "weibull" ? percent : number;
  const named = new Map(chart.panels.flatMap((panel) => panel.series).map((series) => [series.name, series]));
  const key = named.size > 1 && element(figure, "div", { className: "key" });
  for (const [name, series] of key ? named : []) {
    const [entry, { color, dash }] = [element(key, "span"), look(chart, series)];
    Object.assign(element(entry, "i").style, { color, borderTopStyle: dash.length ? "dotted" : "solid" });
    entry.append(name);
  }
  const caption = figure.parentNode.querySelector("h3")?.textContent ?? "Chart";
  for (const panel of chart.panels) {
    const plot = element(figure, "div", { className: "plot" });
    if (isRanges(chart)) plot.style.height = `${Math.max(160, 70 + 19 * chart.labels.length)}px`;
    new Chart(element(plot, "canvas", { role: "img", ariaLabel: `${caption} ${panel.title}` }), {
      data: { labels: chart.axis === "label" ? chart.labels : [], datasets: panel.series.flatMap((series) => datasets(chart, series)) },
      options: {
        animation: false,
        maintainAspectRatio: false,
        indexAxis: isRanges(chart) ? "y" : "x",
        interaction: { mode: "nearest", intersect: false, axis: isRanges(chart) ? "y" : "xy" },
        scales: scales(chart, panel, format),
        plugins: {
          legend: { display: false },
          title: { display: panel.title !== "", text: panel.title, align: "start", color: "#1b2733", padding: 6 },
          tooltip: tooltip(chart, format),
        },
      },
    });
  }
}

for (const figure of document.querySelectorAll("figure.chart")) {
  try {
    draw(figure);
  } catch (error) {
    element(figure, "p", { className: "cut", textContent: "This chart could not be drawn." });
    reportError(error);
  }
}
