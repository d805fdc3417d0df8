"""What the step conditions on, against PyMC's own joint density."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_saem import ModelError
from pymc_saem.sampling.choosing import step_variables
from pymc_saem.sampling.full_conditional import FullConditional

pytestmark = pytest.mark.filterwarnings("ignore:Data in .* contains missing values")
INDEX, Y = np.repeat(np.arange(4), 2), np.array([1.0, 2, 0.5, 1, 3, 2, 1.5, 1])


def some_effects():
    a = pm.LogNormal("a", pm.Normal("mu"), pm.HalfNormal("omega"), shape=4)
    b = pm.Normal("b", pt.log(a), 1, shape=4)
    pm.Normal("y", (a + b)[INDEX], 1, observed=Y)


def many_others():
    a, other = pm.Normal("a", shape=4), pm.Normal("other", shape=(8, 30))
    pm.Normal("y", pt.exp(a[INDEX]) * other.mean(1), 1, observed=Y)


def classes_by_index():
    z = pm.Categorical("z", [0.5, 0.5], shape=4)
    a = pm.Normal("a", pm.Normal("mu", shape=2)[z], 1, shape=4)
    pm.Normal("y", a[INDEX], 1, observed=Y)


def classes_by_switch():
    z, a = pm.Bernoulli("z", 0.5, shape=4), pm.Normal("a", shape=4)
    pm.Normal("y", pt.switch(z, a, 2 * a)[INDEX], 1 + z[INDEX], observed=Y)


def missing_values():
    a, holed = pm.Normal("a", shape=4), np.where(np.arange(8) % 3, Y, np.nan)
    pm.LogNormal("y", a[INDEX], 1, observed=holed)
    pm.Poisson("count", pt.exp(a[INDEX]), observed=np.round(holed))


def moving_bounds():
    a = pm.Gamma("a", 2, 1, shape=4, default_transform=None)
    below = pm.Uniform("below", 0, a, shape=4)
    pm.Potential("y", -pt.sum((below[INDEX] - Y) ** 2))


def crossed():
    a, item = pm.StudentT("a", 4, sigma=pm.HalfNormal("omega"), shape=4), pm.Normal("item", shape=2)
    pm.Bernoulli("y", logit_p=a[INDEX] + item[np.arange(8) % 2], observed=Y > 1)


@pytest.mark.parametrize(
    "build",
    [some_effects, many_others, classes_by_index, classes_by_switch, missing_values, moving_bounds, crossed],
)
def test_each_subject_has_pymcs_density(build):
    with pm.Model() as model:
        build()
    rng, start, name = np.random.default_rng(0), model.initial_point(), model.rvs_to_values[model["a"]].name
    conditional = FullConditional(model, [model["a"]], start, "auto")
    problem, logp = conditional.problem, model.compile_logp(mode="FAST_COMPILE")
    point = {
        k: x + rng.uniform(0, 1, x.shape) if x.dtype == float else rng.integers(0, 2, x.shape) for k, x in start.items()
    }
    theta, phi = conditional.theta(point), conditional.phi(point, rng)
    change = problem.value(theta, phi + 0.4) - problem.value(theta, phi)
    expected = [logp(point | {name: point[name] + 0.4 * unit}) - logp(point) for unit in np.eye(4)]
    np.testing.assert_allclose(change[:, 0], expected, atol=1e-6)
    slope = (problem.value(theta, phi + 1e-6) - problem.value(theta, phi - 1e-6)) / 2e-6
    np.testing.assert_allclose(problem.evaluate("gradient", theta, phi)[:, 1], slope, atol=1e-5)


def test_variables_are_chosen_or_refused_by_name():
    with pm.Model() as model:
        a = pm.LogNormal("a", pm.Normal("mu"), 1, shape=4)
        z, scaled = pm.Bernoulli("z", 0.5, shape=4), pm.Deterministic("scaled", 2 * a)
        pm.Normal("y", scaled + z, observed=Y[:4])
    for spelling in (a, "a", ["a", a], [model.rvs_to_values[a]]):
        assert step_variables(model, spelling) == [a]
    for wrong, message in (
        (z, "z is discrete"),
        (scaled, "behind it: a"),
        ("aa", "Did you mean 'a'"),
        ("y", "not a free"),
    ):
        with pytest.raises(ModelError, match=message):
            step_variables(model, [wrong])


def test_effects_that_tie_the_subjects_together_are_refused():
    with pm.Model() as model:
        crossed()
    with pytest.raises(ModelError, match="cannot move a, item one subject at a time"):
        FullConditional(model, [model["a"], model["item"]], model.initial_point(), "auto")
