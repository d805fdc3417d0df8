"""Every idiom's density, against PyMC's own and against finite differences, on both back ends."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy.linalg import expm

from pymc_saem.compiler.interpreter import Interpreted
from pymc_saem.model.general import General
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer
from tests.idioms import IDIOMS, N


def pymc_density(model, reading, theta, elements):
    """PyMC's log density of the data and of the unconstrained random effects."""
    roles = reading.roles
    graph = model.logp([*roles.random_effects, *roles.observed, *roles.potentials])
    point = {
        model.rvs_to_values[p.rv].name: values[p.span].reshape(p.shape)
        for parameters, values in ((reading.population, theta), (reading.effects, elements))
        for p in parameters
    }
    mode = Mode(linker="py", optimizer=None)
    with pytensor.config.change_flags(cxx="", mode=mode):  # inner graphs too: compiling would take minutes
        return model.compile_fn(graph, inputs=model.value_vars, mode=mode, on_unused_input="ignore")(point)


def somewhere(problem, draws):
    rng = np.random.default_rng(0)
    theta = problem.theta + 0.1 * rng.normal(size=len(problem.theta))
    return theta, problem.phi[:, :, None] + 0.1 * rng.normal(size=(*problem.phi.shape, draws))


@pytest.mark.parametrize("name", IDIOMS)
def test_density_and_gradient(name):
    model = IDIOMS[name]()
    reading = Reading(model, centre=False)
    problem = reading.problem
    assert problem.n_subjects == N
    assert problem.density.name == ("numpy" if name == "python_op" else "numba")
    theta, phi = somewhere(problem, 3)
    out = problem.evaluate("gradient", theta, phi)

    padding = phi[:, :, 0][reading.subjects.arrange(np.ones(len(reading.subjects.slot))) == 0]
    ours = out[:, 0, 0].sum() + 0.5 * (padding**2 + np.log(2 * np.pi)).sum()
    assert ours == pytest.approx(pymc_density(model, reading, theta, reading.elements(theta, phi)[:, 0]), rel=1e-7)

    differences = General(reading.tape, reading.subjects, reading.priors, reading.terms)
    np.testing.assert_allclose(out, differences("gradient", theta, phi, problem.subjects), rtol=1e-4, atol=1e-5)
    if reading.program is not None:
        for kernel in ("value", "gradient", "prior", *["linearised"] * problem.gaussian_rows):
            plain = Interpreted(reading.program)(kernel, theta, phi, problem.subjects)
            np.testing.assert_allclose(problem.evaluate(kernel, theta, phi), plain, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", ["design_matrix", "cholesky_noncentred", "covariates_in_data", "ragged_occasions"])
def test_centring_is_a_change_of_variable(name):
    model = IDIOMS[name]()
    centred, declared = Reading(model).problem, Reading(model, centre=False).problem
    theta, phi = somewhere(centred, 1)
    d = centred.n_effects
    mapped = centred.evaluate("declared", theta, phi + 1e-6 * np.eye(d, d + 1, 1))
    log_jacobian = np.linalg.slogdet((mapped[:, :, 1:] - mapped[:, :, :1]) / 1e-6)[1]
    expected = declared.value(theta, mapped[:, :, :1])[:, 0] + log_jacobian
    np.testing.assert_allclose(centred.value(theta, phi)[:, 0], expected, atol=1e-6)


@pytest.mark.parametrize("name", ["occasions", "two_endpoints", "summed_potential", "python_op"])
def test_moving_one_subject_changes_no_other(name):
    reading = Reading(IDIOMS[name](), centre=False)
    whole = General(reading.tape, reading.subjects, reading.priors, reading.terms)
    theta, phi = somewhere(reading.problem, 1)
    value = whole("value", theta, phi + np.eye(N, N + 1, 1)[:, None], np.arange(N))[:, 0]
    np.testing.assert_array_equal(value[:, 1:] != value[:, :1], np.eye(N, dtype=bool))


def test_a_bad_candidate_is_rejected_for_its_subject_alone():
    with pm.Model() as model:
        rate = pm.Normal("rate", pm.Normal("mu", 3, 1), pm.HalfNormal("omega"), shape=3)
        pm.Poisson("y", rate[:, None] ** 3, observed=np.full((3, 2), 20))
    for backend in ("numpy", "numba"):
        problem = Reading(model, backend=backend).problem
        phi = np.array([[[3.0, 3.0, 3.0]], [[-1.0, 1e200, np.nan]], [[3.0, 3.0, 3.0]]])
        value = problem.value(problem.theta, phi)
        assert np.isfinite(value[[0, 2]]).all()
        assert (value[1] == -np.inf).all()


def test_rows_are_not_padded():
    subject = np.concatenate([np.zeros(5000, int), np.repeat(np.arange(1, 200), 5)])
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("omega"), shape=200)
        pm.Normal("y", u[subject], 1, observed=np.cos(np.arange(len(subject))))
    assert [table.columns.shape for table in Reading(model).program.tables] == [(len(subject), 1)]


def traced_exponential(matrix):
    tape, x = Tape(), pt.matrix()
    tracer = Tracer(tape, {x: tape.input("theta", matrix)})
    result = tracer(pt.linalg.expm(x))
    assert all(block.op != "opaque" for block in tape.blocks)
    return tracer.example(result)


@pytest.mark.parametrize("size", [1e-9, 1e-2, 1, 100, 1e5])
@pytest.mark.parametrize("n", [1, 3, 6])
def test_the_matrix_exponential_is_scipys(n, size):
    flows = size * np.random.default_rng(n).random((n, n))
    rates = flows - np.diag(flows.sum(0) + 0.3)
    np.testing.assert_allclose(traced_exponential(rates), expm(rates), rtol=1e-8)


def test_the_matrix_exponential_keeps_a_decayed_amount_and_rejects_a_huge_rate():
    amounts = traced_exponential(np.array([[-300.0, 0], [300, -100]]))[:, 0]
    np.testing.assert_allclose(amounts, [np.exp(-300), 1.5 * np.exp(-100)], rtol=1e-10)
    assert np.isnan(traced_exponential(np.array([[-2e6]]))).all()
