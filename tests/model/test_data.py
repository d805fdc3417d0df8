"""What depends on data alone; data that are rewritten; and what a model that cannot be compiled is told."""

import pickle
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import stats

from pymc_saem.compiler.interpreter import Interpreted
from pymc_saem.errors import ModelError
from pymc_saem.model.densities import make_term, normal
from pymc_saem.model.general import General
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Rewritable, Tape
from pymc_saem.model.tracer import Tracer
from tests.idioms import IDIOMS

UNARY = """log log2 log10 log1p exp exp2 expm1 sqrt sqr reciprocal sigmoid softplus tanh arccosh arcsinh erf erfc
gammaln psi floor ceil sign sum prod mean std max logsumexp""".split()  # noqa: SIM905
BINARY = "add sub mul true_div int_div mod pow maximum arctan2 lt eq dot logaddexp".split()  # noqa: SIM905


@pytest.mark.parametrize("dtype", ["float64", "float32", "int64", "int8"])
def test_data_have_pytensors_values_bit_for_bit(dtype):
    rng = np.random.default_rng(0)
    x = pytensor.shared(np.append(rng.uniform(1, 30, 200), [1, 20, 40, 50]).astype(dtype))
    y = pytensor.shared(np.append(rng.uniform(1, 5, 200), [0.1 if "float" in dtype else 1, 2, 3, 4]).astype(dtype))
    graphs = {name: getattr(pt, name)(x) for name in UNARY} | {name: getattr(pt, name)(x, y) for name in BINARY}
    graphs |= {
        "cumsum": pt.cumsum(x / 3),
        "round": pt.round(x / 2),
        "tenth": x * 0.1,
        "single": (x / 7).astype("float32"),
        "clip": pt.clip(x, 10, y),
        "either": (x > 9) + (y > 2),
    }
    graphs |= {"columns": x.reshape((-1, 2)).sum(0), "bits": x.astype("int64") ^ (2**60 + 1), "constant": pt.log(50)}
    if dtype != "float64":  # PyTensor's Python code takes these through other precisions than its compiled code
        graphs = {name: graph for name, graph in graphs.items() if name not in ("softplus", "logsumexp", "logaddexp")}
    mode = Mode(linker="py", optimizer=None)
    with pytensor.config.change_flags(cxx="", mode=mode), np.errstate(all="ignore"):
        expected = pytensor.function([], list(graphs.values()), mode=mode)()
    for (name, graph), value in zip(graphs.items(), expected, strict=True):
        np.testing.assert_array_equal(Tracer(Tape())(graph), value, err_msg=name)


def test_data_joined_to_a_parameter_stay_exact():
    tape, x, limits = Tape(), pt.vector(shape=(1,)), np.array([20.0, 40, 50, 200, 400, 1000])
    tracer = Tracer(tape, {x: tape.input("theta", np.ones(1))})
    np.testing.assert_array_equal(tracer(pt.log10(pt.concatenate([x, limits]))[1:]), np.log10(limits))


def test_a_row_at_a_computed_limit_is_censored():
    with pm.Model() as model:
        level = pm.Normal("level", pm.Normal("mu"), 1, shape=6)
        limits = np.array([20.0, 40, 50, 200, 400, 1000])
        pm.Censored("y", pm.Normal.dist(level), pt.log10(pm.Data("lloq", limits)), None, observed=np.log10(limits))
    problem = Reading(model).problem
    expected = stats.norm.logpdf(0) + stats.norm.logcdf(np.log10(limits))
    np.testing.assert_allclose(problem.value(problem.theta, np.zeros((6, 1, 1)))[:, 0], expected)


@pytest.mark.parametrize("backend", ["numba", "numpy"])
@pytest.mark.parametrize("subject", [[1], [0, 1, 2], [2, 0, 0, 2, 2], [1, 1]])
def test_rewritable_data_reach_every_path(subject, backend):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("u", pm.Normal("mu"), 1, shape=3), 1, observed=np.zeros(3))
    reading = Reading(model, backend=backend)
    tape, subject = reading.tape, np.array(subject)
    first, second = (Rewritable(tape, np.zeros(len(subject))) for _ in range(2))  # equal, uniform and zero
    mean = reading.effects[0].natural[subject]
    terms = [
        (make_term(tape, "z", normal(tape, data.tensor, mean, 1.0), mean, 1.0), subject) for data in (first, second)
    ]
    densities = reading.with_terms(terms).problem.density, General(tape, reading.subjects, reading.priors, terms)
    u = np.array([0.3, -0.2, 1.0])
    for values in np.random.default_rng(0).normal(size=(2, 2, len(subject))):
        first.set(values[0])
        second.set(values[1])
        expected = stats.norm.logpdf(u) + np.bincount(subject, stats.norm.logpdf(values, u[subject]).sum(0), 3)
        for density in densities:
            np.testing.assert_allclose(density("value", np.zeros(1), u[:, None, None], np.arange(3))[:, 0, 0], expected)


def test_threads_can_derive_kernels_of_one_program_at_once():
    reading = Reading(IDIOMS["cholesky_noncentred"](), backend="numpy")
    problem, kernels = reading.problem, ["gradient", "linearised", "prior", "value"] * 2
    stored = pickle.dumps(reading.program)

    def run(program, kernel):
        return Interpreted(program)(kernel, problem.full_theta, problem.phi[:, :, None] + 0.1, problem.subjects)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        for _ in range(5):
            program = pickle.loads(stored)
            with ThreadPoolExecutor(4) as pool:
                results = list(pool.map(run, [program] * len(kernels), kernels))
            assert [node.index for node in program.graph.nodes] == list(range(len(program.graph.nodes)))
    finally:
        sys.setswitchinterval(interval)
    for kernel, result in zip(kernels, results, strict=True):
        np.testing.assert_allclose(result, run(reading.program, kernel), rtol=1e-9, atol=1e-9)


def test_pymcs_own_solver_is_refused_with_a_pointer():
    decay = pm.ode.DifferentialEquation(lambda y, t, p: -p[0] * y[0], times=[1.0, 2.0], n_states=1, n_theta=1)
    with pm.Model() as model:
        k = pm.LogNormal("k", pm.Normal("mu"), 1, shape=2)
        pm.Normal("y", pt.stack([decay(y0=[1.0], theta=[k[i]])[:, 0] for i in range(2)]), observed=np.ones((2, 2)))
    with pytest.raises(ModelError, match=r"pk\.ode"):
        Reading(model)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda u: pt.jv(0.5, u * u), "jv.*elementwise functions"),
        (lambda u: pt.as_tensor(np.arange(200.0))[(u > 0).astype(int)], "Subtensor.*pt.switch"),
        (lambda u: pt.linalg.det(u[:, None, None] + np.array([[1.0, 2], [3, 4]])), "Det.*positive definite"),
    ],
)
def test_the_slow_path_names_the_op_and_a_remedy(step, words):
    with pm.Model() as model:
        pm.Normal("y", step(pm.Normal("u", pm.Normal("mu"), 1, shape=5)), observed=np.ones(5))
    assert re.search(f"^The model cannot be compiled.*{words}", Reading(model).fallback, re.IGNORECASE)
