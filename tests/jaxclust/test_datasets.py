import numpy as np

from jaxclust import datasets


def test_golub_is_the_multtest_table():
    data = datasets.golub().data
    assert data.shape == (38, 3051)
    assert set(data.dtypes) == {np.dtype(float)}
    np.testing.assert_allclose(data.iloc[:2, :2], [[-1.45769, -0.75161], [-1.3942, -1.26278]])
    np.testing.assert_allclose(data.std(axis=1), 1, atol=1e-4)


def test_golub_names_are_unique_and_short():
    golub = datasets.golub()
    assert golub.data.columns.is_unique
    assert golub.data.columns.str.len().max() < 60
    assert golub.genes.index.equals(golub.data.columns)
    assert golub.genes.loc["CCND3 Cyclin D3 (M92287_at)", "probe"] == "M92287_at"


def test_golub_classes_follow_their_marker_genes():
    golub = datasets.golub()
    assert golub.target.value_counts().to_dict() == {"ALL-B": 19, "AML": 11, "ALL-T": 8}
    by_probe = golub.data.set_axis(golub.genes["probe"], axis=1)
    cd3_delta, cystatin_c = by_probe["X03934_at"], by_probe["M27891_at"]
    assert set(golub.target[cd3_delta.nlargest(8).index]) == {"ALL-T"}
    assert set(golub.target[cystatin_c.nlargest(10).index]) == {"AML"}


def test_golub_carries_its_credit_and_licence():
    text = datasets.golub().DESCR
    assert "Golub et al. (1999)" in text
    assert "Lesser General Public" in text
