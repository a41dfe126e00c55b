// A closed loop from any point, by fixed Runge-Kutta steps. A sample is the time, the states and the cost so far.
// The jumps are those that the best trajectory takes next, and any that a mode's bounds force.

const MOST_JUMPS = 60;
const HALVINGS = 40;
const LEAD = 0.3; // of a stay: how much sooner than on the best trajectory a guard may be crossed
const NEAR = 2e-2; // of the view: a guard that is only approached
const MET = 1e-3; // and one that holds

const placeOf = (sample) => lineOf(sample.slice(0, -1));

function stepFrom(mode, law, sample, h) {
  const rates = (at) => [1, ...pointOf(play(mode.rates, [...placeOf(at), ...mode.inputsOn(placeOf(at), law)]))];
  const moved = (rate, by) => sample.map((value, i) => value + by * rate[i]);
  const k1 = rates(sample);
  const k2 = rates(moved(k1, h / 2));
  const k3 = rates(moved(k2, h / 2));
  const k4 = rates(moved(k3, h).with(0, sample[0] + h * (1 - 1e-9))); // still on this step's piece of time
  return moved(k1.map((rate, i) => rate + 2 * k2[i] + 2 * k3[i] + k4[i]), h / 6);
}

// The value of each condition, over how much it changes across the view.
function gauged(mode, { tape, equal }, sample) {
  const values = pointOf(play(tape, placeOf(sample)));
  const slopesOf = (k) => values.slice(equal.length + k * mode.sizes.length);
  return equal.map((_, k) => values[k] / (d3.sum(mode.sizes, (size, i) => size * Math.abs(slopesOf(k)[i])) + 1e-300));
}

function missesOf(mode, conditions, sample) {
  return gauged(mode, conditions, sample).map((value, k) => (conditions.equal[k] ? Math.abs(value) : Math.max(-value, 0)));
}

function excessOver(mode, box, sample) {
  return box.map(([lower, upper], i) => Math.max(lower - sample[i + 1], sample[i + 1] - upper, 0) / mode.sizes[i + 1]);
}

const breachAt = (mode, at) => Math.max(0, ...excessOver(mode, mode.bounds, at), ...missesOf(mode, mode.walls, at));
const missAt = (mode, at) => Math.hypot(...excessOver(mode, mode.target, at), ...missesOf(mode, mode.terminal, at));
const costAt = (mode, at) => at.at(-1) + play(mode.terminalCost, placeOf(at))[0][0];

function distanceTo(mode, jump, sample) {
  return Math.max(0, (jump.times[0] - sample[0]) / mode.sizes[0] / MET, ...missesOf(mode, jump.guard, sample));
}

// The last sample of a step before something first holds.
function justBefore(holds, later, h) {
  let [near, far] = [0, h];
  for (let k = 0; k < HALVINGS; k++) {
    const middle = (near + far) / 2;
    if (holds(later(middle))) far = middle;
    else near = middle;
  }
  return later(near);
}

// The sample at which a jump that the best trajectory takes at this time is due, if it is within the step.
function dueAt(mode, jump, time, samples, next, later) {
  const [last, k] = [samples.at(-1), jump.guard.equal.indexOf(true)];
  const soonest = Math.max(jump.times[0], time - (k < 0 ? 0 : LEAD * Math.max(time - samples[0][0], 0)));
  const h = next[0] - last[0];
  const distance = (at) => distanceTo(mode, jump, at);
  if (next[0] < soonest) return null;
  if (k < 0) {
    const holds = (at) => at[0] >= soonest && distance(at) < 1e-9;
    if (holds(last) || holds(next)) return holds(last) ? last : justBefore(holds, later, h);
  } else {
    const side = (at) => gauged(mode, jump.guard, at)[k] * gauged(mode, jump.guard, last)[k];
    const crossing = side(next) <= 0 && justBefore((at) => side(at) <= 0, later, h);
    if (crossing && distance(crossing) < MET) return crossing;
    const isNearest = distance(last) < Math.min(distance(next), NEAR) && distance(last) <= distance(samples.at(-2) ?? last);
    if (isNearest) return last;
  }
  return next[0] >= jump.times[1] ? later(Math.max(jump.times[1] - last[0], 0)) : null;
}

function forcedAt(mode, last, next, later) {
  const level = breachAt(mode, last) + 1e-12;
  if (!mode.jumps.length || level >= MET || !(breachAt(mode, next) > level)) return null;
  const at = justBefore((sample) => breachAt(mode, sample) > level, later, next[0] - last[0]);
  const jump = mode.jumps.find((candidate) => distanceTo(mode, candidate, at) < MET);
  return jump ? { jump, at } : null;
}

// The samples of one stay, and the jump that ends it. `usual` is the next one of the best trajectory.
function stayIn(mode, law, first, end, usual) {
  const samples = [first];
  const step = mode.span / mode.steps;
  while (samples.at(-1)[0] < end - 1e-9 * step) {
    const last = samples.at(-1);
    const later = (h) => stepFrom(mode, law, last, h);
    const next = later(Math.min((Math.floor(last[0] / step + 1e-6) + 1) * step, end) - last[0]);
    if (!next.every(Number.isFinite)) return { samples, diverges: true };
    const due = usual && dueAt(mode, usual.jump, Math.min(usual.time, end), samples, next, later);
    const events = [due && { jump: usual.jump, at: due }, forcedAt(mode, last, next, later)].filter(Boolean);
    const event = d3.least(events, ({ at }) => at[0]);
    samples.push(event ? event.at : next);
    if (event) return { samples, jump: event.jump };
  }
  return { samples };
}

// With a free final time: up to the cheapest sample in the target, or else to the first near approach.
function untilTheTarget(mode, samples) {
  const misses = samples.map((sample) => (sample[0] < mode.earliest ? Infinity : missAt(mode, sample)));
  const least = d3.min(misses);
  const costs = samples.map((sample, k) => (misses[k] <= 1e-9 ? costAt(mode, sample) : Infinity));
  if (least <= 1e-9) return samples.slice(0, d3.minIndex(costs) + 1);
  const stride = d3.max(d3.pairs(misses.filter(Number.isFinite), (a, b) => Math.abs(a - b))) ?? 0;
  let last = least < Infinity ? misses.findIndex((miss) => miss <= least + stride / 2) : samples.length - 1;
  while (misses[last + 1] < misses[last]) last++;
  return samples.slice(0, last + 1);
}

// The jumps of the best trajectory, from the end of its stay in this mode that is nearest to the time.
function scheduleFrom(modes, mode, t) {
  const all = modes.flatMap((source) => source.jumps.flatMap((jump) => jump.usual.map((time) => ({ source, jump, time }))));
  all.sort((a, b) => a.time - b.time);
  const stay = d3.least(mode.path.stays, ([times]) => Math.max(times[0] - t, t - times.at(-1)));
  const first = all.findIndex(({ source, time }) => source === mode && time >= stay[0].at(-1) - 1e-9 * mode.span);
  return first < 0 ? [] : all.slice(first);
}

function runFrom(modes, mode, law, point) {
  const pending = scheduleFrom(modes, mode, point[0]);
  const end = mode.steady ? point[0] + mode.span : d3.max(modes, ({ span }) => span);
  const stays = [];
  let first = [...point, 0];
  for (;;) {
    const usual = pending[0]?.source === mode ? pending[0] : null;
    let { samples, jump, diverges } = stayIn(mode, mode.laws.includes(law) ? law : mode.laws[0], first, end, usual);
    if (mode.freeTime && mode.mayEnd && !usual) {
      const ending = untilTheTarget(mode, samples);
      if (!(jump || diverges) || missAt(mode, ending.at(-1)) < NEAR) [samples, jump, diverges] = [ending, null, false];
    }
    stays.push({ mode, samples });
    if (!jump || stays.length > MOST_JUMPS) return judged(stays, point, diverges, Boolean(jump));
    if (usual?.jump === jump) pending.shift();
    const last = samples.at(-1);
    const [cost, ...states] = pointOf(play(jump.reset, placeOf(last)));
    [mode, first] = [modes[jump.target], [last[0], ...states, last.at(-1) + cost]];
  }
}

function judged(stays, point, diverges, endless) {
  const { mode, samples } = stays.at(-1);
  const last = samples.at(-1);
  return {
    stays: stays.map((stay) => ({ mode: stay.mode, rows: d3.transpose(stay.samples).slice(0, -1) })),
    diverges,
    endless,
    end: last[0],
    isComplete: mode.mayEnd,
    cost: mode.sign * costAt(mode, last) * Math.exp(mode.discount * point[0]),
    miss: missAt(mode, last),
    breach: d3.max(stays, (stay) => d3.max(stay.samples, (sample) => breachAt(stay.mode, sample))),
  };
}
