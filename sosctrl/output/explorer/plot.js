// The picture of a slice. Every text goes in by .text(), so a user's name can never become markup.

const GRID = 101;
const FRAME = { left: 72, right: 572, top: 10, bottom: 470 };
const STYLES = {
  path: { stroke: "black", "stroke-width": 2.2 },
  shadow: { stroke: "black", "stroke-width": 1.3, "stroke-dasharray": "5 4" },
  run: { stroke: "darkorange", "stroke-width": 2 },
  judged: { stroke: "#8c510a", "stroke-width": 1.1 },
  constraint: { stroke: "crimson", "stroke-width": 1.8, fill: "url(#hatching)" },
  target: { stroke: "#e6007e", "stroke-width": 2.5, "stroke-dasharray": "7 3" },
  guard: { stroke: "#0969da", "stroke-width": 1.8, "stroke-dasharray": "2 3" },
  switching: { stroke: "#1a7f37", "stroke-width": 1.5 },
  funnel: { stroke: "#00b7ff", "stroke-width": 2.5 },
  starts: { stroke: "black", "stroke-width": 1 },
  grey: { fill: "#d8d8d8", "fill-opacity": 0.8, stroke: "#57606a", "stroke-width": 0.8 },
  blank: { fill: "white", stroke: "#afb8c1", "stroke-width": 0.8 },
};

const numberText = (value) => (Number.isFinite(value) ? String(Number(value.toPrecision(5))) : "none");

function styled(selection, style) {
  for (const [name, value] of Object.entries({ fill: "none", ...style })) selection.attr(name, value);
  return selection;
}

// A plane through time and the states of a mode. What is no axis has its set value, or else follows the trajectory.
class Slice {
  constructor(mode, axes, set, view) {
    Object.assign(this, { mode, axes, set });
    this.extents = axes.map((i) => mode.views[view][i]);
    this.x = d3.scaleLinear(this.extents[0], [FRAME.left, FRAME.right]);
    this.y = d3.scaleLinear(this.extents[1], [FRAME.bottom, FRAME.top]);
    this.ticks = this.extents.map((extent) => Float64Array.from(d3.quantize(d3.interpolate(...extent), GRID)));
    this.along = axes[1] === 0 ? 0 : 1; // a line keeps its time
    this.lines = Array.from(this.ticks[1 - this.along], (across) => {
      const line = this.pointAt(across, across).map((value) => filled(GRID, value));
      return line.with(axes[this.along], this.ticks[this.along]);
    });
  }

  get followsInTime() {
    return this.axes.includes(0) && this.mode.names.some((_, i) => !this.axes.includes(i) && this.set[i] === undefined);
  }

  pointAt(a, b) {
    const t = [a, b][this.axes.indexOf(0)] ?? this.set[0];
    const point = [t, ...this.mode.followed(t).map((followed, i) => this.set[i + 1] ?? followed)];
    return point.with(this.axes[0], a).with(this.axes[1], b);
  }

  // For each row that a function gives along a line, its values all over the grid.
  grids(rowsOn) {
    const grids = [];
    this.lines.forEach((line, k) => {
      const [first, stride] = this.along ? [k, GRID] : [k * GRID, 1];
      rowsOn(line).forEach((row, j) => {
        const grid = (grids[j] ??= new Float64Array(GRID * GRID));
        for (let p = 0; p < GRID; p++) grid[first + p * stride] = row[p];
      });
    });
    return grids;
  }

  grid(rowOn) {
    return this.grids((line) => [rowOn(line)])[0];
  }

  // The outline of the part of a grid that is at or above a level. Along the frame it lies just outside.
  above(grid, level) {
    const [width, height] = [(FRAME.right - FRAME.left) / (GRID - 1), (FRAME.bottom - FRAME.top) / (GRID - 1)];
    const pixel = ([i, j]) => [FRAME.left + (i - 0.5) * width, FRAME.bottom - (j - 0.5) * height].map((at) => at.toFixed(1));
    const rings = d3.contours().size([GRID, GRID]).contour(grid, level).coordinates.flat();
    return rings.map((ring) => `M${ring.map(pixel).join("L")}Z`).join("");
  }

  pixelOf(point) {
    return [this.x(point[this.axes[0]]), this.y(point[this.axes[1]])].map((at) => Math.min(Math.max(at, -1e6), 1e6));
  }

  curve(rows) {
    return d3.line()(d3.transpose(rows).map((point) => this.pixelOf(point)));
  }

  holds(point) {
    const here = this.pointAt(...this.axes.map((i) => point[i]));
    const isClose = (value, i) => Math.abs(value - point[i]) <= 1e-2 * this.mode.sizes[i] || (!i && this.mode.steady);
    return here.every(isClose);
  }
}

class Picture {
  constructor(slice) {
    this.slice = slice;
    this.legend = new Map();
    this.svg = d3.select("#plot").html(null);
    const definitions = this.svg.append("defs");
    const { left, right, top, bottom } = FRAME;
    this.frame = `M${left},${top}H${right}V${bottom}H${left}Z`;
    definitions.append("clipPath").attr("id", "frame").append("path").attr("d", this.frame);
    const hatching = styled(definitions.append("pattern"), { id: "hatching", width: 8, height: 8 });
    hatching.attr("patternUnits", "userSpaceOnUse");
    styled(hatching.append("rect"), { width: 8, height: 8, fill: "white" });
    styled(hatching.append("path"), { d: "M0,8L8,0", stroke: "#e5a5b0" });
    this.layer = this.svg.append("g").attr("clip-path", "url(#frame)");
  }

  draw(outline, style, name) {
    if (!outline) return;
    styled(this.layer.append("path"), { d: outline, "fill-rule": "evenodd", ...STYLES[style] }).attr("class", style);
    if (name) this.legend.set(name, (icon) => this.swatch(icon, STYLES[style]));
  }

  swatch(icon, style) {
    styled(icon.append("path"), { d: style.fill ? "M0,0H22V12H0Z" : "M0,6H22", ...style });
  }

  // Cover the part in which there is no room.
  cover(room, style, name) {
    if (room.some((value) => value < 0)) this.draw(this.slice.above(room.map((value) => -value - 1e-300), 0), style, name);
  }

  edge(grid, level, style, name) {
    const [least, most] = d3.extent(grid);
    if (least < level && level < most) this.draw(this.slice.above(grid, level), style, name);
  }

  // A mark may overlap the frame, but one that is beyond it is not shown.
  mark(point, symbol, fill, name) {
    const [x, y] = this.slice.pixelOf(point);
    if (!(x > FRAME.left - 1 && x < FRAME.right + 1 && y > FRAME.top - 1 && y < FRAME.bottom + 1)) return;
    const style = { d: d3.symbol(symbol, 70)(), fill, stroke: fill === "white" ? "black" : "white" };
    styled(this.svg.append("path"), style).attr("transform", `translate(${x},${y})`).attr("class", "mark");
    if (name) this.legend.set(name, (icon) => styled(icon.append("path"), style).attr("transform", "translate(11,6)"));
  }

  // Of sides for time and each state.
  box(sides, style, name) {
    const corners = [0, 1].map((end) => sides.map((side) => side[end]));
    const [[left, bottom], [right, top]] = corners.map((corner) => this.slice.pixelOf(corner));
    const symbol = style === "target" ? d3.symbolStar : d3.symbolCross;
    if (right - left < 4 && bottom - top < 4) this.mark(corners[0], symbol, STYLES[style].stroke, name);
    else this.draw(`M${left},${top}H${right}V${bottom}H${left}Z`, style, name);
  }

  // `scale` has the levels between the colours, the palette, and the text of a level.
  fill(grid, { levels, palette, text }, name) {
    const colours = d3.quantize(palette, levels.length + 1);
    const finite = grid.map((value) => Math.min(Math.max(value, -1e300), 1e300));
    styled(this.layer.append("path"), { d: this.frame, fill: colours[0] });
    levels.forEach((level, k) => styled(this.layer.append("path"), { d: this.slice.above(finite, level), fill: colours[k + 1] }));
    this.cover(grid.map((value) => (Number.isNaN(value) ? -1 : 1)), "blank");
    const bar = this.svg.append("g").attr("transform", `translate(${FRAME.right + 12},0)`);
    const y = d3.scaleLinear([0, colours.length], [FRAME.bottom, FRAME.top]);
    colours.forEach((fill, k) => styled(bar.append("rect"), { y: y(k + 1), width: 14, height: y(0) - y(1) + 0.5, fill }));
    const shown = d3.range(1, colours.length, Math.ceil(levels.length / 10));
    const axis = d3.axisRight(y).tickValues(shown).tickFormat((k) => text(levels[k - 1]));
    bar.append("g").attr("transform", "translate(14,0)").call(axis).attr("font-size", 12);
    this.title(name, 672, (FRAME.top + FRAME.bottom) / 2, -90);
  }

  title(text, x, y, turn) {
    this.svg.append("text").attr("text-anchor", "middle").attr("transform", `translate(${x},${y}) rotate(${turn})`).text(text);
  }

  finish() {
    const { x, y, axes, mode } = this.slice;
    const place = (axis, at) => this.svg.append("g").attr("transform", `translate(${at})`).call(axis).attr("font-size", 12);
    place(d3.axisBottom(x).ticks(7).tickFormat(tickText), [0, FRAME.bottom]);
    place(d3.axisLeft(y).ticks(7).tickFormat(tickText), [FRAME.left, 0]);
    styled(this.svg.append("path"), { d: this.frame, stroke: "#1c2128" });
    this.title(mode.names[axes[0]], (FRAME.left + FRAME.right) / 2, FRAME.bottom + 40, 0);
    this.title(mode.names[axes[1]], 14, (FRAME.top + FRAME.bottom) / 2, -90);
    const legend = d3.select("#legend").html(null);
    for (const [name, drawIcon] of this.legend) {
      const entry = legend.append("span");
      drawIcon(entry.append("svg").attr("width", 26).attr("height", 12));
      entry.append(() => document.createTextNode(name));
    }
  }
}

function tickText(value) {
  const size = Math.abs(value);
  return d3.format(size && (size < 1e-3 || size >= 1e6) ? ".4~e" : ".7~r")(value);
}

// The colours are set by the values that mean most, since v plunges far from where it was made good.
function scaleOf(mode, quantity, grid, rooms) {
  const choices = mode.choices[quantity];
  const diverging = (share) => d3.interpolateRdBu(0.9 - 0.8 * share);
  if (choices?.length) return { levels: d3.pairs(choices, (a, b) => (a + b) / 2), palette: diverging, text: tickText };
  if (choices) {
    const levels = d3.quantize(d3.interpolate(...mode.inputRanges[quantity]), 21).slice(1, -1);
    return { levels, palette: diverging, text: (level) => tickText(Number(level.toPrecision(4)) * (Math.abs(level) > 1e-12)) };
  }
  let values = grid.filter(Number.isFinite);
  for (let count = rooms.length; count > 0; count--) {
    const kept = grid.filter((value, k) => Number.isFinite(value) && rooms.slice(0, count).every((room) => room[k] >= 0));
    if (kept.length > 20) [values, count] = [kept, 0];
  }
  values.sort();
  const at = (share) => d3.quantileSorted(values, share) ?? 0;
  if (quantity === "residual") {
    const top = Math.ceil(Math.log10(Math.max(at(0.9), 1e-9)));
    const text = (level) => (Math.round(2 * Math.log10(level)) % 2 ? "" : d3.format(".0e")(level));
    return { levels: d3.range(-8, 1).map((k) => 10 ** (top + k / 2)), palette: (share) => d3.interpolateMagma(1 - 0.9 * share), text };
  }
  let [lower, upper] = [at(0.01), at(0.99)];
  const [least, most] = (quantity === "value" && mode.value.range) || [lower, upper];
  if (Math.max(lower, least) < Math.min(upper, most)) [lower, upper] = [Math.max(lower, least), Math.min(upper, most)];
  const levels = upper - lower > 1e-9 * Math.abs(upper) ? d3.ticks(lower, upper, 16) : [lower];
  return { levels, palette: d3.interpolateViridis, text: tickText };
}

function drawQuantity(picture, quantity, law, name) {
  const { slice } = picture;
  const { mode, axes } = slice;
  const isProved = quantity === "ceiling" || (quantity !== "value" && quantity !== "residual" && law === "proved");
  const grid = slice.grid((line) => mode.quantityOn(line, quantity, law));
  const walls = slice.grids((line) => [mode.roomIn(mode.bounds, line, axes), ...play(mode.walls.tape, line).slice(0, mode.walls.equal.length)]);
  const funnel = mode.funnel && slice.grid((line) => mode.funnelOn(line, false).room);
  const box = !isProved && mode.value && slice.grid((line) => mode.roomInBox(line, axes));
  const region = !isProved && mode.region && slice.grid((line) => mode.roomInRegion(line, axes));
  picture.fill(grid, scaleOf(mode, quantity, grid, [...walls, box, isProved ? funnel : region].filter(Boolean)), name);
  if (region) picture.cover(region, "grey", "outside the region: only a bound");
  if (mode.choices[quantity]) drawSwitches(picture, grid, quantity);
  const isBeyond = (room, k) => room < 0 && walls.every((wall) => wall[k] >= 0);
  if (box && box.some(isBeyond)) picture.cover(box, "blank", "beyond the proof's box");
  if (slice.followsInTime && mode.name && mode.path.name) {
    picture.cover(slice.grid((line) => filled(GRID, mode.isVisited(line[0][0]) ? 1 : -1)), "blank", "nothing to follow in this mode");
  }
  if (isProved) picture.cover(funnel, quantity === "ceiling" ? "blank" : "grey", "nothing is proved");
  for (const wall of walls) picture.cover(wall, "constraint", "breaks a constraint");
  if (funnel) picture.edge(funnel, 0, "funnel", mode.funnel.name);
}

// Where an input goes from one of its values to the next, or meets a bound.
function drawSwitches(picture, grid, j) {
  const { choices, inputBounds, inputRanges } = picture.slice.mode;
  const inset = 1e-3 * (inputRanges[j][1] - inputRanges[j][0]);
  const ends = [inputBounds[j][0] + inset, inputBounds[j][1] - inset];
  const isBangBang = !grid.some((value) => ends[0] < value && value < ends[1]);
  const levels = d3.pairs(choices[j].length ? choices[j] : isBangBang ? ends : [], (a, b) => (a + b) / 2);
  for (const level of levels.length ? levels : ends) picture.edge(grid, level, "switching", "switching curve");
}

function drawSets(picture) {
  const { slice } = picture;
  const { mode, axes } = slice;
  const values = ({ tape, equal }, line) => play(tape, line).slice(0, equal.length);
  for (const { guard, label } of slice.followsInTime ? [] : mode.jumps) {
    for (const grid of slice.grids((line) => values(guard, line))) picture.edge(grid, 0, "guard", `guard of ${label}`);
  }
  const hidden = mode.names.length - 2 - (axes.includes(0) ? 0 : 1) > 0 ? " (projected)" : "";
  if (mode.funnel?.starts.length && (axes.includes(0) || slice.set[0] === 0 || mode.steady)) {
    picture.box([[0, 0], ...mode.funnel.starts], "starts", `proved starts${hidden}`);
  }
  if (!mode.mayEnd) return;
  const last = mode.path.stays.at(-1).map((row) => row.at(-1));
  const times = !mode.freeTime ? [mode.span, mode.span] : slice.followsInTime ? [last[0], last[0]] : [mode.earliest, mode.span];
  if (axes.some((i) => i && mode.target[i - 1].some(Number.isFinite))) picture.box([times, ...mode.target], "target", `target${hidden}`);
  if (axes.includes(0)) return;
  const atTheEnd = (line) => line.map((row, i) => (axes.includes(i) ? row : filled(GRID, last[i])));
  for (const grid of slice.grids((line) => values(mode.terminal, atTheEnd(line)))) {
    picture.edge(grid, 0, "target", "terminal constraint, at the end");
  }
}

// The trajectory is solid where it lies in the slice, and dashed where it is only seen from the side.
function drawPath(picture) {
  const { slice } = picture;
  const { path, steady, waypoints } = slice.mode;
  if (!path.name) return;
  for (const stay of path.stays) {
    const points = d3.transpose(stay);
    const within = d3.line().defined((_, k) => slice.holds(points[k]))(points.map((point) => slice.pixelOf(point)));
    if (!points.every((point) => slice.holds(point))) picture.draw(slice.curve(stay), "shadow", `${path.name} (projected)`);
    const isExtended = within?.includes("L") && (slice.axes.includes(0) || steady) && path.name !== "goal";
    if (isExtended) picture.draw(within, "path", path.name);
  }
  const pointAt = (t) => [t, ...slice.mode.followed(t)];
  for (const { usual, label } of slice.mode.jumps) {
    for (const t of usual) picture.mark(pointAt(t), d3.symbolSquare, STYLES.guard.stroke, label);
  }
  for (const t of waypoints) picture.mark(pointAt(t), d3.symbolDiamond, "crimson", "waypoint");
  if (!slice.axes.includes(0) && (steady || slice.mode.isVisited(slice.set[0]))) {
    picture.mark(pointAt(slice.set[0]), d3.symbolCircle, "white", steady ? (path.name === "goal" ? "goal" : "start") : "where it is now");
  }
}

function drawRuns(picture, runs, law) {
  const { slice } = picture;
  for (const rows of slice.mode.judged[law] ?? []) picture.draw(slice.curve(rows), "judged", `runs of the ${law} law (projected)`);
  for (const { stays } of runs) {
    for (const { rows } of stays.filter(({ mode }) => mode === slice.mode)) {
      picture.draw(slice.curve(rows), "run", "your runs (projected)");
      picture.mark(rows.map((row) => row[0]), d3.symbolCircle, "darkorange");
    }
  }
}
