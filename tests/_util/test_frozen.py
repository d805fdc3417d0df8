import pickle
from dataclasses import FrozenInstanceError, dataclass, field, replace

import pytest

from pymc_saem._util.frozen import frozen


@frozen
class Dose:
    amount: float
    route: str = "oral"
    note: str = field(default="", compare=False, repr=False)


@frozen
class Infusion(Dose):
    rate: float = 1.0


def test_it_compares_hashes_and_prints_as_a_dataclass_does():
    @dataclass(frozen=True)
    class Plain:
        amount: float
        route: str = "oral"

    assert Dose(2.0, note="a") == Dose(2.0, note="b") != Dose(3.0)
    assert Dose(2.0) != Infusion(2.0)
    assert hash(Dose(2.0, note="a")) == hash(Plain(2.0))
    assert repr(Dose(2.0, note="a")) == "Dose(amount=2.0, route='oral')"
    assert pickle.loads(pickle.dumps(Infusion(2.0, rate=3.0))) == replace(Infusion(2.0), rate=3.0)


@pytest.mark.parametrize("name", ["amount", "route", "rate", "misspelt"])
def test_nothing_is_set_or_deleted(name):
    with pytest.raises(FrozenInstanceError, match=name):
        setattr(Infusion(2.0), name, 1)
    with pytest.raises(FrozenInstanceError, match=name):
        delattr(Infusion(2.0), name)
