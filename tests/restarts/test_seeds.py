import numpy as np
import pytest

from dask_covermeans.restarts.seeds import restart_seeds, root_seed, sweep_seeds


@pytest.mark.parametrize("seed", [0, np.int64(7), 2**32 - 1])
def test_an_integer_is_its_own_root_and_first_restart(seed):
    assert restart_seeds(root_seed(seed), 3)[0] == seed


@pytest.mark.parametrize("make", [np.random.RandomState, np.random.default_rng])
def test_a_generator_decides_the_root_and_moves_on(make):
    generator = make(1)
    first = root_seed(generator)
    assert first == root_seed(make(1))
    assert first != root_seed(generator)


def test_none_follows_numpy_global_seed():
    state = np.random.get_state()
    first = root_seed(None)
    np.random.set_state(state)
    assert root_seed(None) == first != root_seed(None)


@pytest.mark.parametrize("bad", [-1, 2**32, 0.5, "0"])
def test_bad_random_state(bad):
    with pytest.raises(ValueError, match="random_state"):
        root_seed(bad)


def test_more_restarts_extend_the_list():
    assert sweep_seeds(5, 10, 20)[:3] == sweep_seeds(5, 10, 3)


def test_seeds_differ_between_roots_ks_and_restarts():
    seeds = [seed for root in range(5) for k in range(1, 9) for seed in sweep_seeds(root, k, 10)]
    assert len(set(seeds)) == 5 * 8 * 10
