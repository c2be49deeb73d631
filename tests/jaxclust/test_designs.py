import numpy as np
import pytest

from jaxclust import designs


def test_the_designs_are_those_of_the_paper():
    np.testing.assert_array_equal(designs.constant(3), np.ones((3, 1)))
    np.testing.assert_array_equal(designs.periodic(6, 2), np.kron(np.ones((3, 1)), np.eye(2)))
    np.testing.assert_array_equal(
        designs.polynomial([1, 2, 3], 2), [[1, 1, 1], [1, 2, 4], [1, 3, 9]]
    )
    np.testing.assert_array_equal(
        designs.blocks(designs.free(1), designs.constant(2)), [[1, 0], [0, 1], [0, 1]]
    )


def test_the_correlations_are_those_of_the_paper():
    np.testing.assert_allclose(designs.equal_correlation(3, 0.5)[1], [0.5, 1, 0.5])
    np.testing.assert_allclose(designs.autoregressive_correlation(3, -0.5)[2], [0.25, -0.5, 1])


@pytest.mark.parametrize(
    ("helper", "arguments", "message"),
    [
        (designs.constant, (0,), "n_conditions"),
        (designs.periodic, (3, 4), "longer"),
        (designs.polynomial, ([1, 1, 2], 2), "3 distinct times"),
        (designs.blocks, ([1, 2],), "matrices"),
        (designs.equal_correlation, (3, -0.5), "correlation"),
        (designs.autoregressive_correlation, (3, 1), "correlation"),
    ],
)
def test_impossible_requests_are_refused(helper, arguments, message):
    with pytest.raises(ValueError, match=message):
        helper(*arguments)
