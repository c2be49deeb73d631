"""Fill missing cells, for the models that cannot integrate them out."""

from typing import Any

import numpy as np

from jaxclust._inputs.messages import counted, warn
from jaxclust._inputs.table import Values, standardise

Imputation = dict[str, Any]


def fit_imputation(values: Values) -> Imputation:
    """What ``impute`` needs to know of the fitted table, as plain data."""
    return {"centre": standardise(values).centre}


def impute(imputation: Imputation, values: Values) -> Values:
    """``values`` with no cell missing; a warning counts those that were."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    warn(
        f"Imputed {counted(missing.sum(), 'missing cell')} ({missing.mean():.1%} of the table), "
        "because this model cannot integrate missing cells out."
    )
    return np.where(missing, imputation["centre"], values)
