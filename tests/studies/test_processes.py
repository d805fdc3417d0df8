import pandas as pd

import pymc_saem


def test_processes_give_the_same_result(base, quiet):
    one, two = (pymc_saem.bootstrap(*base.args, n=8, **(quiet | {"cores": cores})) for cores in (1, 2))
    pd.testing.assert_frame_equal(one.replicates, two.replicates, check_exact=True)
    one, two = (pymc_saem.profile(*base.args, var_names="omega", **(quiet | {"cores": cores})) for cores in (1, 2))
    pd.testing.assert_frame_equal(one.points, two.points, check_exact=True)
