"""What each part of the upper bound is worth: the same maps with that part switched off.

    python benchmarks/enclosure_ablation.py [part ...] [--seconds 6]

Each entry is the largest ratio of the bounds over three radii, and the time if it met its target.
That is the processor's time for the proof alone.
"""

import argparse
import functools
import time
from unittest.mock import patch

import numpy as np
from enclosure import RADII, TARGETS, count_processor_time
from enclosure_maps import SECTIONS

from metricgcb.curvature.enclosure import _constants, _proof


def without_objective(name):
    objectives = _proof.objectives

    def others(traced, order):
        kinds = objectives(traced, order)
        if name == "_Unrolled" and _constants._Unrolled in kinds:
            return [_constants._AnyDirection, _constants._ByColumns]
        return [kind for kind in kinds if kind is not getattr(_constants, name)]

    return patch.object(_proof, "objectives", others)


def without_placement(centred):
    return patch.object(_proof, "_PLACEMENTS", [not centred])


PARTS = {
    "entry by entry": (
        lambda: without_objective("_Unrolled"),
        [("curved", "SPD(2), adding I")],
    ),
    "along a direction": (
        lambda: without_objective("_along_a_direction"),
        [("three", "Euclidean norm")],
    ),
    "any direction": (
        lambda: without_objective("_AnyDirection"),
        [("high", "cone, 20")],
    ),
    "by columns": (
        lambda: without_objective("_ByColumns"),
        [("high", "quadratic, 50")],
    ),
    "layers": (
        lambda: patch.object(_proof.Proof, "_take_network", lambda *_: None),
        [("high", "tanh network, 100-32-4")],
    ),
    "divisors": (
        lambda: patch.object(_proof.Proof, "rule_out_poles", lambda _: None),
        [("high", "SPD(3), adding I")],
    ),
    "centred boxes": (
        lambda: without_placement(True),
        [("curved", "plane to SPD(2)"), ("two", "norm^1.5")],
    ),
    "plain boxes": (lambda: without_placement(False), [("one", "two kinks at one point")]),
}


def cell(section, name, seconds):
    bound = SECTIONS[section][name]()
    curve, start = lower_bounds(section, name), time.process_time()
    with patch.object(type(bound), "estimate", lambda *_, **__: curve):
        enclosure = bound.enclose(RADII, TARGETS[section], seconds, rng=0)
    met = f" in {time.process_time() - start:.1f} s" if enclosure.converged.all() else ""
    with np.errstate(divide="ignore"):
        return f"{(enclosure.upper / enclosure.lower).max():.3g}{met}"


@functools.cache
def lower_bounds(section, name):
    return SECTIONS[section][name]().estimate(RADII, max_time=2, rng=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seconds", type=float, default=6)
    options = parser.parse_args()
    count_processor_time()
    _proof._WORK_ON_LAWS = 0  # on smaller radii than those asked for
    cell("one", "sin x", 9)  # so that no row pays for imports
    print("| Part | Map | With it | Without |\n|---|---|---:|---:|")
    for part in options.parts:
        switch_off, maps = PARTS[part]
        for section, name in maps:
            with switch_off():
                without = cell(section, name, options.seconds)
            print(
                f"| {part} | {name} | {cell(section, name, options.seconds)} | {without} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
