"""What any release stored opens whole, and what this one stores names nothing private."""

import copy
import ctypes
import gzip
import pickle
import re
import subprocess
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import stored_objects

import metricgcb as gcb

STORED = {
    f"{path.name.partition('.')[0]} {name}": row
    for path in sorted(Path(__file__).parent.glob("*.pickle.gz"))
    for name, row in pickle.loads(gzip.decompress(path.read_bytes())).items()
}
LINE = gcb.RealLine()


def assert_whole(thing, points, recorded):
    for now, then in zip(stored_objects.facts(thing, points), recorded, strict=True):
        if isinstance(then, str):
            assert now == then
        else:
            np.testing.assert_allclose(np.asarray(now, complex), then, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", STORED)
def test_a_stored_object_opens_and_is_stored_again_under_public_names(name):
    data, points, recorded = STORED[name]
    assert_whole(pickle.loads(data), points, recorded)
    again = pickle.dumps(pickle.loads(data), protocol=3)  # which spells out each module
    assert set(re.findall(rb"metricgcb[\w.]*", again)) <= {b"metricgcb.storage"}
    assert_whole(pickle.loads(again), points, recorded)
    assert_whole(copy.deepcopy(pickle.loads(again)), points, recorded)


@pytest.mark.parametrize("name", ["wrapped sphere ball", "blocks", "forecast"])
@pytest.mark.parametrize("renewed", [False, True])
def test_a_fresh_process_needs_no_import(name, renewed):
    data = STORED[f"1f9bf21 {name}"][0]
    data = pickle.dumps(pickle.loads(data)) if renewed else data
    code = (
        f"import pickle, sys; sys.path += {sys.path}; print(ascii(pickle.load(sys.stdin.buffer)))"
    )
    done = subprocess.run([sys.executable, "-c", code], input=data, capture_output=True)
    assert done.stdout.decode().strip() == ascii(pickle.loads(data)), done.stderr


def test_what_no_release_has_stored_yet_is_stored_under_public_names_too():
    for thing in stored_objects.newer_objects():
        points, data = stored_objects.probe(thing), pickle.dumps(thing, protocol=3)
        assert set(re.findall(rb"metricgcb[\w.]*", data)) == {b"metricgcb.storage"}
        assert_whole(pickle.loads(data), points, stored_objects.facts(thing, points))


def test_every_public_class_with_state_of_ours_is_stored_by_name():
    extensible = {gcb.GeodesicSpace, gcb.Chart, gcb.Region, gcb.convex.Term, gcb.HolderFit}
    for module, prefix in (gcb, ""), (gcb.convex, "convex."):
        for name in module.__all__:
            if isinstance(cls := getattr(module, name), type) and cls not in extensible:
                assert cls._stored_as == prefix + name


def test_a_later_format_is_refused_with_the_remedy():
    rebuild, (version, *rest), _ = LINE.__reduce__()
    with pytest.raises(ValueError, match="Upgrade metricgcb"):
        rebuild(version + 1, *rest)


def test_a_local_subclass_and_a_lambda_travel_by_cloudpickle():
    class Doubled(gcb.Sphere):
        def dist(self, x, y):
            return 2 * super().dist(x, y)

    bound = gcb.CurvatureBound(lambda x: x, Doubled(1).ball([1, 0], 0.1), Doubled(1))
    assert cloudpickle.loads(cloudpickle.dumps(bound)).codomain.dist([1, 0], [0, 1]) == np.pi


class Unpicklable:
    def __init__(self):
        self.handle = ctypes.pointer(ctypes.c_int(1))  # raises ValueError, of all things

    def __call__(self, x):
        return x * x


class Experiment:
    def square(self, x):
        return x * x


def test_a_map_that_cannot_be_pickled_costs_only_bound_and_a_copy_keeps_it():
    curve = gcb.CurvatureBound(Unpicklable(), LINE.box(-1, 1), LINE).estimate([1], max_evals=300)
    assert copy.copy(curve).bound is copy.deepcopy(curve).bound is curve.bound
    loaded = pickle.loads(pickle.dumps(curve))
    assert (loaded.bound, loaded.values) == (None, curve.values)


def test_a_map_may_hold_its_own_curve():
    owner = Experiment()
    owner.curve = gcb.CurvatureBound(owner.square, LINE.box(-1, 1), LINE).estimate(
        [1], max_evals=300
    )
    assert pickle.loads(pickle.dumps(owner)).curve.bound.f(3) == 9
