"""The scene of a guarantee: its funnel, its ceiling and its law."""

from dataclasses import replace
from typing import Any

import casadi
import numpy as np

from sosctrl.certificate.loop_parts import Section
from sosctrl.control.simulate import default_steps
from sosctrl.control.system import System
from sosctrl.feedback.scheduled import FrameMap, ProvedLoop
from sosctrl.output.explorer.packing import Pool, Symbols, tape
from sosctrl.output.explorer.plant import padded, plant_scene, thinned
from sosctrl.output.funnel_plots import edge_of, rays_of, runs_from
from sosctrl.output.scheduled_exports import law_in_casadi, scaled_in

_TIMES, _RAYS = 12, 40  # at which the funnel is measured for the view
_FINER = 4  # times the usual steps of a run, since a proved law may have a high gain


def funnel_scene(loop: ProvedLoop, pool: Pool) -> dict[str, Any]:
    """Its law is followed by the middle of each disturbance."""
    system = System(loop.plant.statement, 1.0)
    symbols = Symbols(system.statement)

    def section_scene(section: Section) -> dict[str, Any]:
        return {
            "times": section.times,
            "z": tape([symbols.t, symbols.x], scaled_in(section, symbols.t, symbols.x)),
            "barrier": pool.series(section.barrier.exponents, section.barrier.coefficients),
            "edges": [-1, *section.knots, 1],
            "ceiling": [pool.series(slab.exponents, slab.coefficients) for slab in section.ceiling],
        }

    law = [law_in_casadi(loop.law, "law")(symbols.t, symbols.x)] if loop.plant.m else []
    return {
        "sections": list(map(section_scene, loop.theorem.sections)),
        "room": symbols.of_states(loop.uncrossed),
        "law": tape([symbols.t, symbols.x], [*law, casadi.SX(system.input_middle[loop.plant.m :])]),
        "starts": loop.theorem.starts,
        "name": "region of attraction" if loop.theorem.rest else "funnel",
    }


def guarantee_scene(loop: ProvedLoop) -> dict[str, Any]:
    """The one mode of a guarantee that is shown without a solution."""
    theorem, statement, first = loop.theorem, loop.plant.statement, loop.theorem.sections[0]
    rays, end = rays_of(loop, None, _RAYS * loop.plant.n), theorem.sections[-1].times[1]
    edges = np.hstack([edge_of(loop, t, rays) for t in np.linspace(0, end, _TIMES if end else 1)])
    if theorem.rest:
        end = float(runs_from(loop, edges[:, :: _RAYS // 5])[0][0, -1])
        path = np.column_stack([[0, end], [np.array(theorem.rest.frame.centre)[:, 0]] * 2]).T
    else:
        middle = FrameMap(first.times, first.frame).centre(np.array([-1.0]))
        (path,) = runs_from(loop, np.mean(theorem.starts, axis=1)[:, None] if theorem.starts else middle)
    system = System(replace(statement, free_time=False), end)
    near = np.vstack([[0, end], padded(np.column_stack([edges.min(axis=1), edges.max(axis=1)]), 0.1)])
    whole = np.vstack(
        [[0, end], np.where(np.isfinite(system.state_bounds.T), system.state_bounds.T, padded(near[1:], 1))]
    )
    with np.errstate(all="ignore"):
        used = loop.law.at(0.0, np.hstack([edges, path[1:]]))
    ranges = np.where(np.isfinite(loop.law.bounds), loop.law.bounds, [used.min(axis=1), used.max(axis=1)]).T
    return plant_scene(system, loop.plant.m, _FINER * default_steps(system, path[1:, 0])) | {
        "name": "",
        "views": {"near": near.tolist(), "whole": whole.tolist()},
        "inputRanges": padded(ranges, 0.0).tolist(),
        "path": {"name": "goal" if theorem.rest else "nominal run", "stays": [thinned(path)], "isBest": False},
        "judged": {},
    }
