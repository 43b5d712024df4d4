"""A regressor and a classifier for scikit-learn, which is optional: install `fedmix[sklearn]`."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fedmix.core.families.target_types import (
    CLASSES,
    NUMBERS,
    TARGET_TYPES,
    FamilyName,
    check_family,
)
from fedmix.errors import require, warn
from fedmix.fitting import fit
from fedmix.schema.attributes import as_attributes
from fedmix.schema.frames import as_pandas
from fedmix.schema.given import is_position

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.metrics import accuracy_score, r2_score
    from sklearn.utils import Tags, check_array, column_or_1d
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("fedmix.sklearn needs scikit-learn: pip install 'fedmix[sklearn]'") from error

__all__ = ["FedMixClassifier", "FedMixRegressor"]

HOW = "set `client_column`, or pass `clients`"


@dataclass(eq=False, repr=False, kw_only=True)
class _FedMixEstimator(BaseEstimator):
    client_column: Hashable | None = None
    attributes: Sequence[Hashable] | None = None
    curves: bool = False
    method: Literal["auto", "paper"] = "auto"
    groups: int | None = None
    deviation: bool | None = None
    max_exchanges: int = 100
    seed: int = 0

    # With metadata routing on, `clients` arrives without a call to `set_fit_request`.
    __metadata_request__fit: ClassVar = {"clients": True}
    __metadata_request__predict: ClassVar = {"clients": True}
    __metadata_request__predict_proba: ClassVar = {"clients": True}
    __metadata_request__score: ClassVar = {"clients": True}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _fit(self, X: Any, y: np.ndarray, clients: Any, sample_weight: Any, **options: Any) -> Self:
        frame, clients = self._read(X, clients, reset=True)
        if sample_weight is not None:
            sample_weight = check_array(sample_weight, ensure_2d=False, input_name="sample_weight")
        if clients is None:
            warn(f"each row is taken for a client of its own, so nobody is personalised; {HOW}")
        self.model_ = fit(
            frame,
            y,
            np.arange(len(frame)) if clients is None else clients,
            sample_weight=sample_weight,
            attributes=[self._column(column) for column in as_attributes(self.attributes)],
            curves=self.curves,
            method=self.method,
            groups=self.groups,
            deviation=self.deviation,
            max_exchanges=self.max_exchanges,
            seed=self.seed,
            progress=False,
            **options,
        )
        self.posterior_ = None
        if clients is not None:
            self.posterior_ = self.model_.posterior(frame, y, clients, sample_weight=sample_weight)
        return self

    def _predict(self, X: Any, clients: Any) -> np.ndarray:
        check_is_fitted(self)
        frame, clients = self._read(X, clients, reset=False)
        if self.posterior_ is not None and clients is not None:
            return self.posterior_.predict(frame, clients).numpy()
        if self.posterior_ is not None:  # as a scorer would call it
            warn(f"these rows name no clients, so nobody is personalised; {HOW}")
        return self.model_(frame).squeeze(1).numpy()

    def _read(self, X: Any, clients: Any, *, reset: bool) -> tuple[pd.DataFrame, np.ndarray | None]:
        """The features as a data frame, which may hold text and gaps, and the clients."""
        if isinstance(frame := as_pandas(X), pd.DataFrame):
            validate_data(self, frame, reset=reset, skip_check_array=True)
        else:
            dtype = "numeric" if self.client_column is None else None
            checks = {"ensure_all_finite": "allow-nan", "ensure_min_samples": 2 if reset else 1}
            frame = pd.DataFrame(validate_data(self, X, reset=reset, dtype=dtype, **checks))
        frame = frame.set_axis(self._names, axis="columns")
        if self.client_column is not None:
            require(clients is None, "give `client_column` or `clients`, but not both")
            clients = frame.pop(self._column(self.client_column))
        return frame, None if clients is None else np.asarray(as_pandas(clients))

    @property
    def _names(self) -> list[str]:
        numbered = [f"x{place}" for place in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", numbered))

    def _column(self, column: Any) -> str:
        """The name of a column that is given by name or position."""
        names = self._names
        if is_position(column) and -len(names) <= column < len(names):
            return names[column]
        require(column in names, f"X has no column {column!r}")
        return column


@dataclass(eq=False, repr=False, kw_only=True)
class FedMixRegressor(RegressorMixin, _FedMixEstimator):
    """Personal regressions for clients with few rows.

    A client of the training rows is predicted by its own model, and any other by the mean over
    clients. `client_column` is the name or position of the clients' ids in X. Without it, pass
    `clients` to each method. The other parameters are as in `fedmix.fit`. There is no `epsilon`,
    since the estimator keeps its training rows.

    >>> import pandas as pd
    >>> from fedmix.sklearn import FedMixRegressor
    >>> table = pd.DataFrame({"shop": list("abcdefgh") * 5, "price": sorted([1, 2, 3, 4, 5] * 8)})
    >>> sales = table["price"] + 10 * (table["shop"] > "d") + table.index % 3 / 10
    >>> regressor = FedMixRegressor(client_column="shop", groups=1).fit(table, sales)
    >>> regressor.predict(pd.DataFrame({"shop": ["a", "h"], "price": 2})).round().tolist()
    [2.0, 12.0]
    """

    family: FamilyName = NUMBERS.name

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        clients: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        check_family(self.family, (one for one in TARGET_TYPES.values() if not one.labelled))
        return self._fit(X, _targets(y, float), clients, sample_weight, family=self.family)

    def predict(self, X: Any, clients: ArrayLike | None = None) -> np.ndarray:
        return self._predict(X, clients)

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        clients: ArrayLike | None = None,
    ) -> float:
        """R²"""
        return r2_score(y, self.predict(X, clients), sample_weight=sample_weight)


@dataclass(eq=False, repr=False, kw_only=True)
class FedMixClassifier(ClassifierMixin, _FedMixEstimator):
    """Personal classifiers for clients with few rows. It is used as `FedMixRegressor` is."""

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        clients: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        labels = _targets(y, None)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        return self._fit(X, codes, clients, sample_weight, family=CLASSES.name)

    def predict_proba(self, X: Any, clients: ArrayLike | None = None) -> np.ndarray:
        fitted = self._predict(X, clients)
        chances = np.zeros((len(fitted), len(self.classes_)))
        seen = np.array(self.model_.classes)  # without a class whose weights were all zero
        chances[:, seen] = fitted
        return chances

    def predict(self, X: Any, clients: ArrayLike | None = None) -> np.ndarray:
        likeliest = self.predict_proba(X, clients).argmax(1)
        return self.classes_[likeliest]

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        clients: ArrayLike | None = None,
    ) -> float:
        """The accuracy."""
        return accuracy_score(y, self.predict(X, clients), sample_weight=sample_weight)


def _targets(y: Any, dtype: type | None) -> np.ndarray:
    require(y is not None, "fedmix requires y to be passed, but the target y is None")
    return column_or_1d(check_array(y, ensure_2d=False, dtype=dtype, input_name="y"), warn=True)
