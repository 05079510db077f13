import numpy as np
import pytest

from survflow.core import deal_folds


@pytest.mark.parametrize("seed", range(5))
def test_groups_stay_whole_and_every_fold_gets_its_share_of_each_stratum(seed):
    generator = np.random.default_rng(seed)
    groups = generator.permutation(np.repeat(np.arange(103) * 7, 3))
    strata = np.where(groups < 5 * 7, 2, groups % 2)
    fold = deal_folds(groups, 5, seed, strata=strata)
    assert all(len(set(fold[groups == group])) == 1 for group in set(groups))
    for stratum in range(3):
        assert np.ptp(np.bincount(fold[strata == stratum], minlength=5)) <= 3
    assert not np.array_equal(fold, deal_folds(groups, 5, seed + 1, strata=strata))


def test_a_group_has_the_highest_stratum_of_its_rows():
    groups, strata = np.repeat(np.arange(50), 2), np.r_[[1, 0] * 5, [0] * 90]
    for seed in range(10):
        assert sorted(deal_folds(groups, 5, seed, strata=strata)[strata == 1]) == [0, 1, 2, 3, 4]


def test_each_run_of_neighbouring_values_reaches_every_fold():
    values = np.random.default_rng(0).normal(size=100)
    fold = deal_folds(np.arange(100), 4, 0, order_by=values)
    assert np.all(np.sort(fold[np.argsort(values)].reshape(-1, 4)) == np.arange(4))


def test_few_groups_are_a_fold_each_and_large_folds_are_thinned():
    assert sorted(deal_folds(np.array(["a", "b", "c"]), 5, 0, order_by=np.arange(3))) == [0, 1, 2]
    sizes = np.bincount(deal_folds(np.arange(100_000), 5, 0, most_rows=1000) + 1)[1:]
    assert np.ptp(sizes) == 0 and 800 < sizes[0] < 1200
