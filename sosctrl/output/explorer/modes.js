// What one mode has to show. The points of a line, whose rows are time and the states, share their time.
// A "room" is a function that is at least zero inside a set.

class Mode {
  constructor(scene, pool, sign) {
    Object.assign(this, scene, { pool, sign });
    this.names = ["t", ...scene.states];
    this.sizes = scene.views.near.map(([lower, upper]) => upper - lower);
    this.laws = [...Object.keys(scene.value?.laws ?? {}), ...(scene.funnel && scene.inputs.length ? ["proved"] : [])];
  }

  // The trajectory's stay at a time, or else the last one before it.
  stayAt(t) {
    return this.path.stays.findLast((stay) => stay[0][0] <= t) ?? this.path.stays[0];
  }

  isVisited(t) {
    const times = this.stayAt(t)[0];
    const slack = 1e-9 * this.sizes[0];
    return Boolean(this.path.name) && times[0] - slack <= t && t <= times.at(-1) + slack;
  }

  followed(t) {
    return interpolate(this.stayAt(t), t);
  }

  // On the piece of time of a line: each sheet's v, and at each point the sheet whose v is the largest.
  valueOn(line) {
    const { cuts, lift, centres, slopes, sheets } = this.value;
    const piece = d3.bisectRight(cuts, line[0][0]);
    const z = play(lift, line).map((row, i) => row.map((value) => (value - centres[piece][i]) * slopes[piece][i]));
    const basis = new Basis(this.pool, z);
    const values = sheets.map((sheet) => basis.sum(sheet[piece]));
    const v = values[0];
    const largest = new Uint8Array(v.length);
    values.forEach((row, k) => {
      for (let p = 0; k && p < v.length; p++) if (row[p] > v[p]) [v[p], largest[p]] = [row[p], k];
    });
    // A row that is put together from the row that each sheet gives.
    const joined = (rowOf) => {
      if (sheets.length === 1) return rowOf(0);
      const rows = [];
      return v.map((_, p) => (rows[largest[p]] ??= rowOf(largest[p]))[p]);
    };
    return { piece, basis, v, joined };
  }

  // The inputs, and after them any algebraic variables or disturbances.
  inputsOn(line, law, on) {
    if (!this.laws.length) return this.inputBounds.map(([lower, upper]) => filled(line[0].length, (lower + upper) / 2 || 0));
    if (law === "proved") return play(this.funnel.law, line);
    const { piece, basis, joined } = on ?? this.valueOn(line);
    const { rows, inputs } = this.value.laws[law];
    const sums = rows[0][piece].map((_, j) => joined((sheet) => basis.sum(rows[sheet][piece][j])));
    return play(inputs, [...line, ...sums]);
  }

  // h + L v at these inputs.
  residualOn(line, inputs, { piece, basis, v, joined }) {
    const [total, decay, ...rates] = play(this.value.residual, [...line, ...inputs]);
    for (let p = 0; p < v.length; p++) total[p] += decay[p] * v[p];
    rates.forEach((rate, i) => {
      const derivative = joined((sheet) => basis.sum(this.value.sheets[sheet][piece], i));
      const slope = this.value.slopes[piece][i];
      for (let p = 0; p < v.length; p++) total[p] += rate[p] * slope * derivative[p];
    });
    return total;
  }

  // A side of a state that is no axis counts only where it is broken, or it would blur the edges of the others.
  roomIn(box, line, axes = []) {
    const room = filled(line[0].length, 1);
    box.forEach(([lower, upper], i) => {
      const [row, size] = [line[i + 1], this.sizes[i + 1]];
      for (let p = 0; p < room.length; p++) {
        const side = Math.min(row[p] - lower, upper - row[p]) / size + 1e-9;
        if (side < room[p] && (side < 0 || axes.includes(i + 1))) room[p] = side;
      }
    });
    return room;
  }

  // Where the program says anything of v.
  roomInBox(line, axes) {
    return this.roomIn(this.value.boxes[d3.bisectRight(this.value.cuts, line[0][0])], line, axes);
  }

  roomInRegion(line, axes) {
    const t = line[0][0];
    const n = this.states.length;
    if (!this.steady && this.path.isBest && !this.isVisited(t)) return filled(line[0].length, -1);
    const hull = () => this.region.slice(1).map((row, i) => (i < n ? d3.min(row) : d3.max(row)));
    const sides = this.steady ? (this.hull ??= hull()) : interpolate(this.region, t);
    return this.roomIn(d3.zip(sides.slice(0, n), sides.slice(n)), line, axes);
  }

  // The room in the funnel, and the ceiling W, which means nothing where there is no room.
  funnelOn(line, withCeiling) {
    const [t, count] = [line[0][0], line[0].length];
    const section = this.funnel.sections.findLast(({ times }) => this.steady || (times[0] <= t && t <= times[1]));
    if (!section) return { room: filled(count, -1), ceiling: filled(count, NaN) };
    const z = play(section.z, line);
    const room = filled(count, 1);
    for (const y of z.slice(1)) for (let p = 0; p < count; p++) room[p] -= y[p] * y[p];
    const ceiling = filled(count, NaN);
    if (d3.max(room) < -3) return { room, ceiling };
    const others = [new Basis(this.pool, z).sum(section.barrier).map((level) => 1 - level), ...play(this.funnel.room, line)];
    for (const other of others) apply("fmin", room, room, other);
    const slabs = z[1].map((y) => Math.min(Math.max(d3.bisectLeft(section.edges, y), 1), section.ceiling.length) - 1);
    for (const slab of withCeiling ? new Set(slabs) : []) {
      const [lower, upper] = section.edges.slice(slab);
      const within = z.with(1, z[1].map((y) => (2 * y - lower - upper) / (upper - lower)));
      const values = new Basis(this.pool, within).sum(section.ceiling[slab] ?? section.ceiling[0]);
      for (let p = 0; p < count; p++) if (slabs[p] === slab) ceiling[p] = values[p] * Math.exp(this.discount * t);
    }
    return { room, ceiling };
  }

  // The residual is the least over the inputs if the value law is at hand, and else that at the law's inputs.
  // One quantity along a line, in the user's sign: "value", "residual", "ceiling" or the number of an input.
  quantityOn(line, quantity, law) {
    const signed = (row) => row.map((value) => this.sign * value);
    if (quantity === "ceiling") return signed(this.funnelOn(line, true).ceiling);
    if (quantity === "value") return signed(this.valueOn(line).v);
    if (quantity !== "residual") return this.inputsOn(line, law)[quantity];
    const on = this.valueOn(line);
    return this.residualOn(line, this.inputsOn(line, this.laws.includes("value") ? "value" : law, on), on);
  }
}
