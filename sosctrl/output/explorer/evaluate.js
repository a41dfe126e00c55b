// Tapes and Chebyshev series, as packing.py writes them. Each works on a line of points at once:
// a "line" is an array of rows, one for each variable, and a row has an entry for each point.

const OPERATIONS = {
  assign: (a) => a,
  neg: (a) => -a,
  sq: (a) => a * a,
  twice: (a) => 2 * a,
  inv: (a) => 1 / a,
  fabs: Math.abs,
  constpow: Math.pow,
  fmin: (a, b) => (a < b || b !== b ? a : b),
  fmax: (a, b) => (a > b || b !== b ? a : b),
  copysign: (a, b) => (b < 0 || Object.is(b, -0) ? -Math.abs(a) : Math.abs(a)),
  if_else_zero: (a, b) => (a ? b : 0),
  lt: (a, b) => +(a < b),
  le: (a, b) => +(a <= b),
  eq: (a, b) => +(a === b),
  ne: (a, b) => +(a !== b),
  not: (a) => +!a,
  and: (a, b) => +!!(a && b),
  or: (a, b) => +!!(a || b),
};

const filled = (count, value) => new Float64Array(count).fill(value);
const lineOf = (point) => point.map((value) => Float64Array.of(value));
const pointOf = (line) => line.map((row) => row[0]);

function isConstant(row) {
  for (let p = 1; p < row.length; p++) if (row[p] !== row[0]) return false;
  return true;
}

function play(tape, line) {
  const count = line[0].length;
  if (tape.count !== count) {
    tape.count = count;
    tape.memory = Array.from({ length: tape.registers }, () => new Float64Array(count));
  }
  const memory = tape.memory;
  const results = new Array(tape.results);
  for (const step of tape.steps) {
    const name = step[0];
    const out = memory[step[1]];
    if (name === "const") out.fill(step[2]);
    else if (name === "input") out.set(line[step[2]]);
    else if (name === "output") results[step[1]] = memory[step[2]].slice();
    else apply(name, out, memory[step[2]], memory[step[step.length - 1]]);
  }
  return results;
}

// The commonest operations have loops of their own, which are several times as fast.
function apply(name, out, a, b) {
  const count = out.length;
  if (name === "mul") for (let p = 0; p < count; p++) out[p] = a[p] * b[p];
  else if (name === "add") for (let p = 0; p < count; p++) out[p] = a[p] + b[p];
  else if (name === "sub") for (let p = 0; p < count; p++) out[p] = a[p] - b[p];
  else if (name === "div") for (let p = 0; p < count; p++) out[p] = a[p] / b[p];
  else {
    const operation = OPERATIONS[name] || Math[name];
    for (let p = 0; p < count; p++) out[p] = operation(a[p], b[p]);
  }
}

const bytesOf = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));

class Pool {
  constructor({ shapes, bytes, coefficients }) {
    this.coefficients = new (bytes === 8 ? Float64Array : Float32Array)(bytesOf(coefficients).buffer);
    this.shapes = shapes.map(([size, text]) => ({ size, exponents: bytesOf(text), plans: new Map() }));
    this.orders = 2 + Math.max(0, ...this.shapes.map((shape) => d3.max(shape.exponents) || 0));
  }
}

// The Chebyshev polynomials along a line. Most variables are constant on one, so a series is first summed over
// those, which leaves a short series in the few that vary.
class Basis {
  constructor(pool, z) {
    this.pool = pool;
    this.count = z[0].length;
    this.varies = z.map((row) => !isConstant(row));
    this.key = this.varies.map(Number).join("");
    this.values = [];
    this.slopes = [];
    z.forEach((row, i) => this.add(this.varies[i] ? row : row.subarray(0, 1)));
    this.fixed = Float64Array.from(this.values.flat(), (row) => row[0]);
    this.fixedSlopes = Float64Array.from(this.slopes.flat(), (row) => row[0]);
  }

  add(z) {
    const values = [filled(z.length, 1), z];
    const slopes = [filled(z.length, 0), values[0]];
    for (let k = 2; k < this.pool.orders; k++) {
      const value = new Float64Array(z.length);
      const slope = new Float64Array(z.length);
      for (let p = 0; p < z.length; p++) {
        value[p] = 2 * z[p] * values[k - 1][p] - values[k - 2][p];
        slope[p] = 2 * values[k - 1][p] + 2 * z[p] * slopes[k - 1][p] - slopes[k - 2][p];
      }
      values.push(value);
      slopes.push(slope);
    }
    this.values.push(values);
    this.slopes.push(slopes);
  }

  // The terms that count for a derivative: for each, its factors in constant variables, and its group.
  // The terms of a group have the same factors in the variables that vary.
  plan(shape, variable) {
    const key = `${this.key} ${variable}`;
    if (shape.plans.has(key)) return shape.plans.get(key);
    const plan = { terms: [], ends: [], factors: [], slopes: [], members: [], groups: [] };
    const numbers = new Map();
    for (let term = 0; term * shape.size < shape.exponents.length; term++) {
      const powers = shape.exponents.subarray(term * shape.size, (term + 1) * shape.size);
      if (variable >= 0 && !powers[variable]) continue;
      const varying = [];
      powers.forEach((power, i) => {
        if (power && this.varies[i]) varying.push([i, power]);
        else if (power && i !== variable) plan.factors.push(i * this.pool.orders + power);
      });
      const name = varying.join();
      if (!numbers.has(name)) numbers.set(name, plan.groups.push(varying) - 1);
      plan.terms.push(term);
      plan.ends.push(plan.factors.length);
      plan.slopes.push(variable >= 0 && !this.varies[variable] ? variable * this.pool.orders + powers[variable] : -1);
      plan.members.push(numbers.get(name));
    }
    shape.plans.set(key, plan);
    return plan;
  }

  // A series at each point; or, given a variable, its derivative in that.
  sum([shape, first], variable = -1) {
    const { terms, ends, factors, slopes, members, groups } = this.plan(this.pool.shapes[shape], variable);
    const { fixed, fixedSlopes, count } = this;
    const coefficients = this.pool.coefficients;
    const weights = new Float64Array(groups.length);
    for (let k = 0, next = 0; k < terms.length; k++) {
      let product = coefficients[first + terms[k]];
      while (next < ends[k]) product *= fixed[factors[next++]];
      weights[members[k]] += slopes[k] < 0 ? product : product * fixedSlopes[slopes[k]];
    }
    const total = new Float64Array(count);
    const term = new Float64Array(count);
    groups.forEach((group, g) => {
      term.fill(weights[g]);
      for (const [i, power] of group) apply("mul", term, term, (i === variable ? this.slopes : this.values)[i][power]);
      apply("add", total, total, term);
    });
    return total;
  }
}

// Of rows whose first is the time: the others at a time, linear in between and constant beyond the ends.
function interpolate([times, ...rows], t) {
  const after = Math.min(Math.max(d3.bisectRight(times, t), 1), times.length - 1);
  const before = Math.max(after - 1, 0);
  const share = Math.min(Math.max((t - times[before]) / (times[after] - times[before]) || 0, 0), 1);
  return rows.map((row) => row[before] + share * (row[after] - row[before]));
}
