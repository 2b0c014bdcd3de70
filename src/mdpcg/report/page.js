// Draws the report's maps and charts. Names in `data` are already escaped for Plotly.
const data = JSON.parse(document.getElementById("data").textContent);
const config = { displayModeBar: false, responsive: true, scrollZoom: false };
// Plotly would fetch a map of the world, even though none is shown.
window.PlotlyGeoAssets = { topojson: { world_110m: { type: "Topology", objects: {}, arcs: [] } } };

const sum = values => values.reduce((a, b) => a + b, 0);
const largest = rows => rows.flat().reduce((a, b) => Math.max(a, b), 0) || 1;
const column = (rows, place) => rows.map(row => row[place]);
const zonesOf = row => row.slice(0, data.lat.length); // cordons come after the zones
const colors = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"];
const scales = {
  riders: [[0, "#f6faf4"], [0.4, "#a1d99b"], [1, "#238b45"]],
  crowds: [[0, "#f4f8fc"], [0.4, "#9ecae1"], [1, "#2171b5"]],
  tolls: [[0, "#f7f7f5"], [0.001, "#fee6ce"], [0.5, "#fdae6b"], [1, "#d94801"]],
};
const MAP_HEIGHT = 400, MOST_LABELS = 10, LETTER = { width: 6.4, height: 15 }; // pixels

function addPanels(parent, panels) {
  // All are added before any is drawn, since Plotly measures a panel only once.
  return panels.map(({ id, title }) => {
    const panel = document.getElementById(parent).appendChild(document.createElement("div"));
    panel.appendChild(document.createElement("h3")).textContent = title;
    return Object.assign(panel.appendChild(document.createElement("div")), { id });
  });
}

// The ranges of longitude and latitude that fill a panel, and the pixels in a degree of each.
function viewFor(plot) {
  const [x, y] = data.view || [data.lon, data.lat].map(all => [Math.min(...all), Math.max(...all)]);
  const squeeze = Math.cos((y[0] + y[1]) * Math.PI / 360), width = plot.clientWidth - 70;
  const north = 0.92 * Math.min(width / squeeze / (x[1] - x[0] || 0.01), MAP_HEIGHT / (y[1] - y[0] || 0.01));
  const around = ([low, high], span) => [(low + high - span) / 2, (low + high + span) / 2];
  return { x: around(x, width / north / squeeze), y: around(y, MAP_HEIGHT / north), east: north * squeeze, north };
}

// The most important zones whose names do not overlap.
function labelled(view) {
  const chosen = [];
  for (const i of data.ranked) {
    const overlaps = j =>
      Math.abs(data.lat[i] - data.lat[j]) * view.north < LETTER.height &&
      Math.abs(data.lon[i] - data.lon[j]) * view.east < LETTER.width * (data.names[i].length + data.names[j].length) / 2;
    if (chosen.length < MOST_LABELS && !chosen.some(overlaps)) chosen.push(i);
  }
  return chosen;
}

function drawMap(plot, { key, scale, top }, stage) {
  const values = zonesOf(data[key][stage]), view = viewFor(plot), shown = labelled(view);
  const shading = { colorscale: scale, colorbar: { thickness: 10, len: 0.7, outlinewidth: 0, xpad: 4 } };
  const hover = { text: data.names, customdata: values, hovertemplate: "%{text}<br>%{customdata:,.3~r}<extra></extra>" };
  const line = { color: "#aaa", width: 0.5 }, pick = all => shown.map(i => all[i]);
  const labels = { mode: "text", text: pick(data.names), hoverinfo: "skip", textfont: { size: 10, color: "#111", shadow: "auto" } };
  const traces = data.outlines
    ? [{ type: "choropleth", geojson: data.outlines, locations: values.map((_, i) => String(i)),
         z: values, zmin: 0, zmax: top, marker: { line }, ...shading, ...hover },
       { type: "scattergeo", lon: pick(data.lon), lat: pick(data.lat), ...labels }]
    : [{ type: "scatter", mode: "markers", x: data.lon, y: data.lat, ...hover,
         marker: { color: values, cmin: 0, cmax: top, size: 13, line, ...shading } },
       { type: "scatter", x: pick(data.lon), y: pick(data.lat), textposition: "top center", ...labels }];
  const frame = data.outlines
    ? { geo: { visible: false, projection: { type: "mercator" }, lonaxis: { range: view.x }, lataxis: { range: view.y } } }
    : { xaxis: { visible: false, range: view.x }, yaxis: { visible: false, range: view.y } };
  const margin = { l: 0, r: 70, t: 0, b: 0 };
  Plotly.react(plot, traces, { ...frame, height: MAP_HEIGHT, margin, showlegend: false, hovermode: "closest", uirevision: 1 }, config);
}

function drawMaps() {
  const counted = rows => rows.slice(data.first).map(zonesOf);
  const crowds = { scale: scales.crowds, top: largest([...counted(data.before), ...counted(data.after || [])]) };
  const maps = [
    { key: "before", title: `${data.what} without tolls`, ...crowds },
    { key: "after", title: `${data.what} with tolls`, ...crowds },
    { key: "riders", title: "Demand: riders in the stage", scale: scales.riders, top: largest(data.riders || []) },
    { key: "tolls", title: "Toll for each idle driver", scale: scales.tolls, top: largest(data.tolls || []) },
  ].filter(map => data[map.key]);
  const plots = addPanels("maps", maps.map(({ key, title }) => ({ id: `map-${key}`, title })));
  const slider = document.getElementById("time"), isTolled = data.schedules?.length;
  const peaks = isTolled ? data.tolls.map(sum) : data.before.map((row, t) => t < data.first ? 0 : largest([row]));
  slider.max = data.times.length - 1;
  slider.value = peaks.indexOf(Math.max(...peaks));
  slider.oninput = () => {
    document.getElementById("now").textContent = data.times[slider.value];
    maps.forEach((map, i) => drawMap(plots[i], map, slider.value));
  };
  document.getElementById("clock").hidden = false;
  slider.oninput();
}

const curve = (y, name, color, dash, more) => ({ x: data.times, y, name, mode: "lines", line: { color, dash }, ...more });

function drawCharts(parent, charts) {
  addPanels(parent, charts).forEach((plot, i) => {
    const { traces, x, y } = charts[i];
    const xaxis = x ? { title: { text: x }, rangemode: "tozero" } : { type: "category", nticks: 7 };
    const layout = {
      xaxis, yaxis: { title: { text: y }, rangemode: "tozero" }, height: 330, margin: { t: 10, b: 45, l: 55, r: 15 },
      showlegend: !x, legend: { orientation: "h", y: -0.15 }, hoverlabel: { namelength: -1 }, hovermode: "closest",
    };
    Plotly.newPlot(plot, traces, layout, config);
  });
}

function crowdTraces() {
  const oneCap = data.caps && new Set(data.caps.map(String)).size === 1;
  const traces = data.busiest.flatMap((place, i) => {
    const name = data.names[place], group = { legendgroup: String(i) }, aside = { ...group, showlegend: false };
    const over = rows => column(rows, place).map((value, stage) => stage < data.first ? null : value);
    if (!data.after) return [curve(over(data.before), name, colors[i])];
    return [
      curve(over(data.after), name, colors[i], "solid", group),
      curve(over(data.before), `${name}, without tolls`, colors[i], "dot", aside),
      ...(oneCap ? [] : [curve(data.caps[i], `${name}, cap`, colors[i], "dash", aside)]),
    ];
  });
  if (!data.after) return traces;
  return [...traces, curve([null], "without tolls", "#555", "dot"), curve(oneCap ? data.caps[0] : [null], "cap", "#222", "dash")];
}

function drawCurves() {
  const charts = [{ id: "busiest", title: "The busiest places", traces: crowdTraces(), y: data.what }];
  if (data.schedules?.length) {
    const traces = data.schedules.map(([place, tolls], i) => curve(tolls, data.names[place], colors[i], "solid", { mode: "lines+markers" }));
    charts.push({ id: "highest", title: "The highest tolls", traces, y: `Toll ${data.currency && `(${data.currency})`}` });
  }
  drawCharts("curves", charts);
}

function drawFit() {
  const later = rows => rows.slice(Math.min(1, rows.length - 1));
  const mean = rows => data.lat.map((_, zone) => sum(column(later(rows), zone)) / later(rows).length);
  const zones = { x: mean(data.counted), y: mean(data.before), text: data.names, mode: "markers", hoverinfo: "text", marker: { color: colors[0] } };
  const overTime = [curve(data.counted.map(sum), "counted", "#222"), curve(data.pickups, "modelled", colors[0])];
  drawCharts("fits", [
    { id: "fit-zones", title: "Each zone's mean", traces: [zones], x: "Counted pick-ups in a stage", y: "Idle drivers" },
    { id: "fit-times", title: "The whole city", traces: overTime, y: "Pick-ups in a stage" },
  ]);
}

if (data.lat) drawMaps();
drawCurves();
if (data.counted) drawFit();
