"""Wrap every real manifold and metric that geomstats 2.8 can build, and use it or see it refused.

    python benchmarks/geomstats_sweep.py              # all of them
    python benchmarks/geomstats_sweep.py stiefel spd  # those whose name starts so

Each runs in a process of its own, with a time limit. The output is a Markdown table, and the exit
status is 1 if a manifold was accepted and then failed.
"""

import argparse
import importlib
import multiprocessing
import sys
import time
import traceback
import warnings

import numpy as np

import metricgcb as gcb

SECONDS = 300
SLOW = 1e-3  # seconds for a point of a geodesic


def gs(path):
    gcb.import_geomstats()
    module, _, name = path.rpartition(".")
    package = "information_geometry." if module.startswith("i.") else "geometry."
    return getattr(importlib.import_module(f"geomstats.{package}{module.removeprefix('i.')}"), name)


def plain(path, *arguments, **options):
    return lambda: gs(path)(*arguments, **options)


def equipped(make, metric, **options):
    return lambda: make().equip_with_metric(gs(metric), **options)


def scaled(make, factor):
    def build():
        manifold = make()
        return manifold.equip_with_metric(factor * manifold.metric)

    return build


def quotient(make, action):
    return lambda: make().equip_with_group_action(action).equip_with_quotient()


def product(*makers):
    return lambda: gs("product_manifold.ProductManifold")([make() for make in makers])


def power(image):
    return lambda: SPD().equip_with_metric(
        gs("spd_matrices.SPDPowerMetric"), image_space=scaled(image, 4.0)()
    )


def rotations(n, point_type="matrix"):
    return plain("special_orthogonal.SpecialOrthogonal", n, point_type=point_type)


def motions(n, point_type="matrix"):
    return plain("special_euclidean.SpecialEuclidean", n, point_type=point_type)


def correlations(metric):
    module = "full_rank_correlation_matrices"
    return equipped(plain(f"{module}.FullRankCorrelationMatrices", 3), f"{module}.{metric}Metric")


SPHERE = plain("hypersphere.Hypersphere", 2)
PLANE = plain("euclidean.Euclidean", 2)
SPD = plain("spd_matrices.SPDMatrices", 3)
SPD_FLAT = equipped(SPD, "spd_matrices.SPDEuclideanMetric")
TRIANGULAR = "positive_lower_triangular_matrices"
CHOLESKY = plain(f"{TRIANGULAR}.PositiveLowerTriangularMatrices", 2)
CURVES = plain("discrete_curves.DiscreteCurvesStartingAtOrigin", 2, 5)
SURFACES = plain("discrete_surfaces.DiscreteSurfaces", np.array([[0, 1, 2], [0, 2, 3], [0, 3, 1]]))
RANK_2 = plain("rank_k_psd_matrices.RankKPSDMatrices", 3, 2)
INVARIANT = "invariant_metric.InvariantMetric"
BURES = "rank_k_psd_matrices.PSDBuresWassersteinMetric"

MANIFOLDS = {
    "euclidean": PLANE,
    "euclidean-weighted": equipped(
        PLANE, "euclidean.EuclideanMetric", metric_matrix=np.array([[2.0, 1], [1, 3]])
    ),
    "minkowski": plain("minkowski.Minkowski", 3),
    "matrices": plain("matrices.Matrices", 2, 3),
    "matrices-weighted": equipped(
        plain("matrices.Matrices", 2, 2),
        "matrices.MatricesDiagMetric",
        metric_coeffs=np.array([[1.0, 2], [3, 4]]),
    ),
    "matrices-square": plain("general_linear.SquareMatrices", 2),
    "matrices-symmetric": plain("symmetric_matrices.SymmetricMatrices", 3),
    "matrices-hollow": plain("symmetric_matrices.SymmetricHollowMatrices", 4),
    "matrices-null-row-sums": plain("symmetric_matrices.NullRowSumsSymmetricMatrices", 4),
    "matrices-skew": plain("skew_symmetric_matrices.SkewSymmetricMatrices", 3),
    "matrices-lower": plain("lower_triangular_matrices.LowerTriangularMatrices", 3),
    "matrices-strictly-lower": plain(
        "lower_triangular_matrices.StrictlyLowerTriangularMatrices", 3
    ),
    "matrices-full-rank": equipped(
        plain("full_rank_matrices.FullRankMatrices", 3, 2, equip=False), "matrices.MatricesMetric"
    ),
    "general-linear": plain("general_linear.GeneralLinear", 2),
    "general-linear-positive": plain("general_linear.GeneralLinear", 2, positive_det=True),
    "general-linear-invariant": equipped(plain("general_linear.GeneralLinear", 2), INVARIANT),
    "sphere": SPHERE,
    "sphere-circle": plain("hypersphere.Hypersphere", 1),
    "sphere-intrinsic": plain("hypersphere.Hypersphere", 2, intrinsic=True),
    "sphere-scaled": scaled(SPHERE, 9.0),
    "hilbert-sphere": plain("functions.HilbertSphere", np.linspace(0, 1, 6)),
    "hyperboloid": plain("hyperboloid.Hyperboloid", 2),
    "poincare-ball": plain("poincare_ball.PoincareBall", 2),
    "poincare-half-space": plain("poincare_half_space.PoincareHalfSpace", 2),
    "poincare-polydisk": plain("poincare_polydisk.PoincarePolydisk", 2),
    "hemisphere": plain("open_hemisphere.OpenHemisphere", 2),
    "hemispheres": plain("open_hemisphere.OpenHemispheresProduct", 3),
    "positive-reals": plain("positive_reals.PositiveReals"),
    "klein-bottle": plain("klein_bottle.KleinBottle"),
    "spd-affine": SPD,
    "spd-log-euclidean": equipped(SPD, "spd_matrices.SPDLogEuclideanMetric"),
    "spd-bures-wasserstein": equipped(SPD, "spd_matrices.SPDBuresWassersteinMetric"),
    "spd-euclidean": SPD_FLAT,
    "spd-power-affine": power(SPD),
    "spd-power-euclidean": power(SPD_FLAT),
    "spd-lie-cholesky": equipped(
        plain("spd_matrices.SPDMatrices", 2), "spd_matrices.LieCholeskyMetric"
    ),
    "spd-quotient-bures-wasserstein": equipped(SPD, BURES),
    "fixed-rank-euclidean": RANK_2,
    "fixed-rank-bures-wasserstein": equipped(RANK_2, BURES),
    "correlation-affine-quotient": correlations("FullRankCorrelationAffineQuotient"),
    "correlation-poly-hyperbolic": correlations("PolyHyperbolicCholesky"),
    "correlation-euclidean-cholesky": correlations("EuclideanCholesky"),
    "correlation-log-euclidean-cholesky": correlations("LogEuclideanCholesky"),
    "correlation-off-log": correlations("OffLog"),
    "correlation-log-scaled": correlations("LogScaled"),
    "cholesky": CHOLESKY,
    "cholesky-invariant": equipped(
        CHOLESKY, f"{TRIANGULAR}.InvariantPositiveLowerTriangularMatricesMetric"
    ),
    "cholesky-unit-rows": plain(f"{TRIANGULAR}.UnitNormedRowsPLTMatrices", 3),
    "cholesky-unit-diagonal": equipped(
        plain(f"{TRIANGULAR}.PLTUnitDiagMatrices", 3, equip=False), "matrices.MatricesMetric"
    ),
    "grassmannian-lines": plain("grassmannian.Grassmannian", 2, 1),
    "grassmannian": plain("grassmannian.Grassmannian", 4, 2),
    "stiefel": plain("stiefel.Stiefel", 3, 2),
    "stiefel-tall": plain("stiefel.Stiefel", 5, 2),
    "stiefel-square": plain("stiefel.Stiefel", 3, 3),
    "so2": rotations(2),
    "so3": rotations(3),
    "so4": rotations(4),
    "so2-vectors": rotations(2, "vector"),
    "so3-vectors": rotations(3, "vector"),
    "so3-vectors-invariant": equipped(rotations(3, "vector"), INVARIANT),
    "so3-invariant": equipped(rotations(3), INVARIANT, metric_mat_at_identity=np.diag([1.0, 2, 3])),
    "so3-right-invariant": equipped(
        rotations(3), INVARIANT, metric_mat_at_identity=np.diag([1.0, 2, 3]), left=False
    ),
    "se2": motions(2),
    "se3": motions(3),
    "se2-vectors": motions(2, "vector"),
    "se3-vectors": motions(3, "vector"),
    "se2-right-invariant": equipped(motions(2), INVARIANT, left=False),
    "se3-algebra": plain("special_euclidean.SpecialEuclideanMatricesLieAlgebra", 3),
    "heisenberg": plain("heisenberg.HeisenbergVectors"),
    "pre-shapes": plain("pre_shape.PreShapeSpace", 4, 2),
    "kendall-shapes": quotient(plain("pre_shape.PreShapeSpace", 4, 2), "rotations"),
    "kendall-shapes-3d": quotient(plain("pre_shape.PreShapeSpace", 5, 3), "rotations"),
    "landmarks": lambda: gs("landmarks.Landmarks")(SPHERE(), 3),
    "landmarks-many": lambda: gs("landmarks.Landmarks")(PLANE(), 200),
    "copies": lambda: gs("nfold_manifold.NFoldManifold")(rotations(2)(), 2),
    "product": product(SPHERE, plain("positive_reals.PositiveReals"), SPD),
    "curves-l2": plain("discrete_curves.DiscreteCurves", 2, 5, starting_at_origin=False),
    "curves-srv": CURVES,
    "curves-elastic": equipped(CURVES, "discrete_curves.ElasticMetric", a=1.0, b=1.0),
    "curves-elastic-3d": equipped(
        plain("discrete_curves.DiscreteCurvesStartingAtOrigin", 3, 5),
        "discrete_curves.ElasticMetric",
        a=2.0,
    ),
    "curves-up-to-rotation": quotient(CURVES, "rotations"),
    "curves-up-to-parameter": quotient(CURVES, "reparametrizations"),
    "curves-up-to-both": quotient(CURVES, ("rotations", "reparametrizations")),
    "surfaces-elastic": SURFACES,
    "surfaces-l2": equipped(SURFACES, "discrete_surfaces.L2SurfacesMetric"),
    "graphs": plain("stratified.graph_space.GraphSpace", 3),
    "graphs-unlabelled": quotient(plain("stratified.graph_space.GraphSpace", 3), "permutations"),
    "tangent-bundle": lambda: gs("sasaki_metric.TangentBundle")(SPHERE()),
    "tangent-bundle-flat": lambda: gs("sasaki_metric.TangentBundle")(PLANE()),
    "beta": plain("i.beta.BetaDistributions"),
    "dirichlet": plain("i.dirichlet.DirichletDistributions", 3),
    "gamma": plain("i.gamma.GammaDistributions"),
    "binomial": plain("i.binomial.BinomialDistributions", 5),
    "categorical": plain("i.categorical.CategoricalDistributions", 2),
    "multinomial": plain("i.multinomial.MultinomialDistributions", 2, 5),
    "exponential": plain("i.exponential.ExponentialDistributions"),
    "geometric": plain("i.geometric.GeometricDistributions"),
    "poisson": plain("i.poisson.PoissonDistributions"),
    "normal": plain("i.normal.NormalDistributions", 1),
    "normal-centred": plain("i.normal.NormalDistributions", 2, "centered"),
    "normal-diagonal": plain("i.normal.NormalDistributions", 2, "diagonal"),
    "normal-general": plain("i.normal.NormalDistributions", 2, "general"),
    "fisher-rao": equipped(
        plain("i.normal.NormalDistributions", 1),
        "i.fisher_rao_metric.FisherRaoMetric",
        support=(-10, 10),
    ),
}


def some_data(space, seed):
    """Four points near one of geomstats' own random points, or else near the usual one."""
    manifold = space.manifold
    np.random.seed(seed)  # noqa: NPY002
    with warnings.catch_warnings(action="ignore"):
        try:
            center = np.reshape(manifold.random_point(), space.point_shape)
        except Exception:
            center = space._usual_point()
    chart = space.chart(center)
    v = np.random.default_rng(seed).normal(size=(4, chart.dim))
    v /= np.linalg.norm(v, axis=1, keepdims=True)
    for radius in (0.4, 0.1, 0.02, 0.004):
        try:
            return space.ball(center, radius), chart.point(radius * v)
        except ValueError as error:
            refusal = error
    raise refusal


def use(space, seed):
    """Everything that an accepted manifold must do. Returns its cost in seconds, and its noise."""
    ball, data = some_data(space, seed)
    state = np.random.get_state()[1:3]  # noqa: NPY002
    hull = space.hull(data)
    x, y = ball.sample(16, seed), hull.sample(16, seed)
    distances = space.dist(x, y)
    start = time.process_time()
    between = space.geodesic(x, y, 0.3)
    seconds = (time.process_time() - start) / len(x)
    noise, trials = space.noise(x).max(), 24 if seconds > SLOW / 10 else 48
    assert 0 < noise < 1e-4 * ball.diameter, f"noise is {noise:.1e}"
    assert np.array_equal(space.dist(x, y), distances), "a second call differs"

    for region in (ball, hull):
        report = gcb.check_geodesics(region, rng=seed, trials=trials, progress=False)
        assert report.passed, report
    gcb.check_busemann(ball, rng=seed, trials=24, progress=False)
    bound = gcb.CurvatureBound(lambda p: p, hull, space, vectorized=True)
    kappa = bound.estimate([hull.diameter], max_evals=150, rng=seed).values[0]
    assert kappa == 0, f"the identity has curvature {kappa:.1e}"

    v = space.log(x, y)
    miss = space.dist(space.exp(x, 0.3 * v), between).max()
    assert miss < 1e-6 * ball.diameter, f"exp and log miss the geodesic by {miss:.1e}"
    with warnings.catch_warnings(record=True, action="default") as shown:
        for _ in range(2):
            warnings.warn("a user's warning", stacklevel=1)
            space.exp(x[:2], space.log(x[:2], y[:2]))
    assert len(shown) == 1, "a user's warning is repeated"
    pull = space.log(space.mean(data), data)
    assert np.abs(pull.sum(axis=0)).max() < 1e-5 * np.abs(pull).max(), "the mean is off"
    assert all(map(np.array_equal, state, np.random.get_state()[1:3]))  # noqa: NPY002
    return seconds, noise


def outcome(name, seed):
    """The verdict, and its details."""
    with warnings.catch_warnings(action="ignore"):
        manifold = MANIFOLDS[name]()
    warnings.simplefilter("error")
    try:
        space = gcb.GeomstatsSpace(manifold)
    except ValueError as error:
        if "geomstats" not in str(error):
            raise
        reason = str(error).partition("): ")[2].rpartition(". Equip")[0]
        return "refused", reason or str(error).partition(". ")[0]
    seconds, noise = use(space, seed)
    details = f"{1e6 * seconds:,.0f} µs a geodesic, noise {noise:.0e}"
    return "slow" if seconds > SLOW else "works", details


def child(name, seed, pipe):
    try:
        pipe.send(outcome(name, seed))
    except Exception as error:
        traceback.print_exc(limit=-4)
        pipe.send(("FAILED", f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    names = [name for name in MANIFOLDS if name.startswith(tuple(options.names) or "")]
    if not names:
        parser.error(f"the names are {', '.join(MANIFOLDS)}")
    # A forked process need not import all this again.
    gs("i.beta.BetaDistributions")
    forks = "fork" in multiprocessing.get_all_start_methods()
    context, counts = multiprocessing.get_context("fork" if forks else None), {}
    print("| Manifold | Result | Details | Seconds |\n|---|---|---|---|", flush=True)
    for name in names:
        ours, theirs = context.Pipe(duplex=False)
        process = context.Process(target=child, args=(name, options.seed, theirs))
        start = time.perf_counter()
        process.start()
        verdict, details = ours.recv() if ours.poll(SECONDS) else ("FAILED", "no answer in time")
        process.kill()
        process.join()
        counts[verdict] = counts.get(verdict, 0) + 1
        print(f"| {name} | {verdict} | {details} | {time.perf_counter() - start:.1f} |", flush=True)
    kinds = ("works", "slow", "refused", "FAILED")
    print(
        "\n{} work, {} are slow, {} are refused, {} are accepted and then fail".format(
            *(counts.get(kind, 0) for kind in kinds)
        )
    )
    sys.exit("FAILED" in counts)


if __name__ == "__main__":
    main()
