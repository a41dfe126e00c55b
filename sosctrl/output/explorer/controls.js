// The controls, the values under the pointer, and what a click does.

const LAW_NAMES = { value: "from the value function", moments: "from the moments", proved: "of the guarantee" };
const percentText = (share) => `${Number((100 * share).toPrecision(2))} %`;

class Explorer {
  constructor(scene) {
    const pool = new Pool(scene.series);
    this.modes = scene.modes.map((mode) => new Mode(mode, pool, scene.sign));
    this.gain = scene.sign < 0;
    this.shortfall = scene.shortfall;
    this.isConditional = scene.isConditional;
    this.runs = [];
    this.view = "near";
    this.judged = null;
    this.law = scene.opening.law;
    this.axes = scene.opening.axes;
    this.enter(this.modes[scene.opening.mode]);
    Object.assign(this.set, scene.opening.fixed);
    d3.select("#plot")
      .on("pointermove", (event) => this.point(event))
      .on("click", (event) => this.click(event));
    d3.select("#clear").on("click", () => {
      this.runs = [];
      d3.select("#outcome").text("");
      this.draw();
    });
    this.rebuild();
  }

  // The axes, the law and the quantity stay as they are, as far as the mode has them.
  enter(mode) {
    const axes = this.axes.map((i) => (this.mode ? mode.names.indexOf(this.mode.names[i]) : i));
    this.mode = mode;
    this.axes = axes.includes(-1) ? (mode.states.length > 1 ? [1, 2] : [0, 1]) : axes;
    this.set = [mode.views.near[0][0]]; // a state that is not set follows the trajectory
    if (mode.laws.length && !mode.laws.includes(this.law)) this.law = mode.laws[0];
    if (!this.quantities.has(this.quantity)) this.quantity = [...this.quantities.keys()][0];
  }

  get quantities() {
    const { value, funnel, inputs } = this.mode;
    return new Map([
      ...(value ? [["value", "value function"]] : []),
      ...(funnel ? [["ceiling", this.gain ? "proved gain" : "proved cost"]] : []),
      ...inputs.map((name, j) => [j, `input ${name}`]),
      ...(value ? [["residual", "HJB residual"]] : []),
    ]);
  }

  rebuild() {
    const { mode, axes } = this;
    const focused = document.activeElement?.id;
    const variables = new Map([...mode.names.entries()].filter(([i]) => i || !mode.steady || axes.includes(0)));
    const setAxis = (k) => (i) => (this.axes = i === axes[1 - k] ? axes.toReversed() : axes.with(k, i));
    const views = new Map([["near", mode.value ? "near the trajectory" : "near what is proved"], ["whole", "the whole box"]]);
    d3.select("#choices").html(null);
    this.choice("mode", "Mode", new Map(this.modes.map((each) => [each, each.name])), mode, (chosen) => this.enter(chosen));
    this.choice("quantity", "Show", this.quantities, this.quantity, (chosen) => (this.quantity = chosen));
    this.choice("law", "Law", new Map(mode.laws.map((law) => [law, LAW_NAMES[law]])), this.law, (chosen) => (this.law = chosen));
    this.choice("across", "Across", variables, axes[0], setAxis(0));
    this.choice("up", "Up", variables, axes[1], setAxis(1));
    const judged = new Map([[null, "only yours"], ...Object.keys(mode.judged).map((law) => [law, `those that judged the ${law} law`])]);
    this.choice("runs", "Runs", judged, this.judged, (chosen) => (this.judged = chosen));
    this.choice("view", "View", views, this.view, (chosen) => (this.view = chosen));
    d3.select("#sliders").html(null);
    for (const i of variables.keys()) if (!axes.includes(i)) this.slider(i);
    document.getElementById(focused)?.focus();
    this.draw();
  }

  choice(id, label, options, current, choose) {
    if (options.size < 2) return;
    const keys = [...options.keys()];
    d3.select("#choices").append("label").attr("for", id).text(label);
    const select = d3.select("#choices").append("select").attr("id", id);
    for (const text of options.values()) select.append("option").text(text);
    select.property("selectedIndex", keys.indexOf(current)).on("change", (event) => {
      choose(keys[event.target.selectedIndex]);
      this.rebuild();
    });
  }

  slider(i) {
    const [name, [min, max]] = [this.mode.names[i], this.mode.views[this.view][i]];
    const row = d3.select("#sliders").append("div").attr("class", "slider");
    row.append("span").attr("title", name).text(name);
    const move = (value) => {
      if (!Number.isNaN(value)) this.set[i] = value;
      this.draw();
    };
    const input = (type, id) => row.append("input").attr("type", type).attr("id", id).attr("aria-label", name).attr("step", "any");
    input("range", `slider${i}`).attr("min", min).attr("max", max).on("input", (event) => move(event.target.valueAsNumber));
    input("number", `number${i}`).on("change", (event) => move(event.target.valueAsNumber));
    if (!i) return;
    const label = row.append("label").attr("title", "Take this state from the trajectory");
    label.append("input").attr("type", "checkbox").attr("id", `follow${i}`).on("change", (event) => {
      move(event.target.checked ? undefined : d3.select(`#slider${i}`).property("valueAsNumber"));
    });
    label.append(() => document.createTextNode("follow"));
  }

  get description() {
    const law = `the law ${LAW_NAMES[this.law]}`;
    if (this.quantity === "value") return `Value function: ${this.mode.value.meaning}`;
    if (this.quantity === "ceiling") return `The ${this.gain ? "least that a run gains" : "most that a run costs"} under the proved law`;
    if (this.quantity !== "residual") return `The input ${this.mode.inputs[this.quantity]} under ${law}`;
    const isLeast = !this.mode.laws.length || this.mode.laws.includes("value");
    return `Residual of the Hamilton-Jacobi-Bellman inequality${isLeast ? "" : ` under ${law}`}: light where it is tight`;
  }

  get tightness() {
    const start = this.shortfall === null ? "" : ` At the start it is ${percentText(this.shortfall)} below the best cost found.`;
    const assumed = this.isConditional ? " It holds only under the result's assumptions." : "";
    return assumed + (this.gain ? start.replace("below the best cost", "above the best gain") : start) + (this.mode.region ? "" : " It has no region, so away from the best trajectory it is only a bound.");
  }

  draw() {
    const { mode, axes, set } = this;
    this.slice = new Slice(mode, axes, set, this.view);
    mode.followed(set[0]).forEach((value, k) => this.showSetting(k + 1, value));
    this.showSetting(0, set[0]);
    const picture = new Picture(this.slice);
    drawQuantity(picture, this.quantity, this.law, this.quantities.get(this.quantity));
    drawSets(picture);
    drawRuns(picture, this.runs, this.judged);
    drawPath(picture);
    picture.finish();
    d3.select("#caption").text(`${mode.name && `Mode ${mode.name}. `}${this.description}.${this.quantity === "value" ? this.tightness : ""}`);
    d3.select("#clear").property("hidden", !this.runs.length);
  }

  // A state that follows the trajectory along an axis of time has no one value.
  showSetting(i, followed) {
    const value = this.set[i] ?? followed;
    const varies = this.set[i] === undefined && this.axes.includes(0);
    d3.select(`#slider${i}`).property("value", value);
    d3.select(`#number${i}`).property("value", varies ? "" : Number(value.toPrecision(4)));
    d3.select(`#follow${i}`).property("checked", this.set[i] === undefined);
  }

  pointed(event) {
    const [x, y] = d3.pointer(event, d3.select("#plot").node());
    const isInside = x >= FRAME.left && x <= FRAME.right && y >= FRAME.top && y <= FRAME.bottom;
    return isInside ? this.slice.pointAt(this.slice.x.invert(x), this.slice.y.invert(y)) : null;
  }

  isCovered(point) {
    return this.mode.funnel && this.mode.funnelOn(lineOf(point), false).room[0] >= 0;
  }

  point(event) {
    const point = this.pointed(event);
    if (!point) return;
    const { mode } = this;
    const entries = point.map((value, i) => [i ? `state ${mode.names[i]}` : "time", value]).slice(mode.steady ? 1 : 0);
    for (const [quantity, name] of this.quantities) {
      const isClaimed = quantity !== "ceiling" || this.isCovered(point);
      entries.push([name, isClaimed ? mode.quantityOn(lineOf(point), quantity, this.law)[0] : NaN]);
    }
    const table = d3.select("#readout").html(null);
    for (const [name, value] of entries) {
      const row = table.append("tr");
      row.append("th").text(name);
      row.append("td").attr("data-value", value).text(numberText(value));
    }
    d3.select("#standing").text(this.standing(point));
  }

  standing(point) {
    const { mode } = this;
    const line = lineOf(point);
    if (breachAt(mode, [...point, 0]) > 1e-9) return "This state breaks a constraint.";
    const funnel = mode.funnel ? ` It is ${this.isCovered(point) ? "inside" : "outside"} the ${mode.funnel.name}.` : "";
    if (!mode.value) return funnel;
    if (mode.roomInBox(line)[0] < 0) return `Beyond the proof's box, the value function says nothing.${funnel}`;
    const isTight = mode.region && mode.roomInRegion(line)[0] >= 0;
    return (isTight ? "This is in the region, where the value function is made accurate." : "Here the value function is only a bound.") + funnel;
  }

  click(event) {
    const point = this.pointed(event);
    if (!point) return;
    this.point(event);
    const run = runFrom(this.modes, this.mode, this.law, point);
    this.runs.push(run);
    d3.select("#outcome").attr("data-cost", run.cost).attr("data-end", run.end).text(this.outcome(run));
    this.draw();
  }

  outcome(run) {
    if (run.diverges) return `The run grows without bound at t = ${numberText(run.end)}.`;
    if (run.endless) return `The run switches without end near t = ${numberText(run.end)}.`;
    const modes = run.stays.length > 1 ? ` through ${run.stays.map(({ mode }) => mode.name).join(", ")}` : "";
    const faults = [
      run.isComplete ? "" : " It stops in a mode in which it may not end.",
      run.miss > 1e-6 ? ` It misses the target by ${percentText(run.miss)} of the near view.` : "",
      run.breach > 1e-6 ? ` It breaks a constraint by ${percentText(run.breach)} of the near view.` : "",
    ];
    return `The run${modes} ${this.gain ? "gains" : "costs"} ${numberText(run.cost)} until t = ${numberText(run.end)}.${faults.join("")}`;
  }
}

const start = (scene) => new Explorer(scene);
