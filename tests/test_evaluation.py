import numpy as np
import pandas as pd
import pytest

import fedmix
from fedmix.display.verdict import evaluation_text
from tests.support import shops


def table_of(sizes, spread):
    """Noise of variance 1, and intercepts with this standard deviation."""
    rng, client = np.random.default_rng(0), np.arange(len(sizes)).repeat(sizes)
    x, noise = rng.normal(size=(2, len(client)))
    y = 5 + 2 * x + spread * rng.normal(size=len(sizes))[client] + noise
    return pd.DataFrame({"client": client, "x": x, "y": y}), "y", "client"


def test_the_simple_models_have_their_known_errors_whatever_fedmix_predicts(monkeypatch):
    monkeypatch.setattr(fedmix.Model, "forward", lambda self, x: 0 * self.encode(x)[:, :1])
    result = fedmix.evaluate(*table_of([8] * 400, spread=2), groups=1, curves=False)
    assert [row["revealed"] for row in result["results"]] == [0, 1, 2, 4]
    for row in result["results"]:
        expected = {"pooled": 1 + 4, "intercept": 1 + 4 / (1 + 4 * row["revealed"])}
        for name, gain in ("pooled", "gain"), ("intercept", "gain_over_intercept"):
            assert row[name]["mse"] == pytest.approx(expected[name], rel=0.1)
            assert row[gain]["mse"] == pytest.approx(row[name]["mse"] - row["fedmix"]["mse"])
    # A client's mean square has the variance 2·(4 + 1/4)² + 2·3/16.
    assert row["pooled"]["se"] == pytest.approx((36.5 / 400) ** 0.5, rel=0.2)


def test_clients_of_one_row_only_train_even_if_they_fill_a_fold():
    result = fedmix.evaluate(
        *table_of([1] * 200 + [5] * 8, spread=1), groups=1, seed=1, curves=False
    )
    assert (result["clients"], result["scored_rows"]) == (8, 24)
    assert 0.5 < result["results"][-1]["intercept"]["mse"] < 4


def test_arrays_give_a_frames_figures_which_the_plot_draws():
    table = shops(clients=16, rows=4).drop(columns="region")
    result = fedmix.evaluate(table, "sales", "shop", groups=1, deviation=False)
    arrays = table[["price"]].to_numpy(), table["sales"].to_numpy(), table["shop"].to_numpy()
    assert str(fedmix.evaluate(*arrays, groups=1, deviation=False)) == str(result)
    lines = {line.get_label(): line.get_ydata().tolist() for line in result.plot().axes[0].lines}
    assert lines["pooled"] == [row["pooled"]["mse"] for row in result["results"]]
    assert lines["local only"] == [row["local"]["mse"] for row in result["results"][1:]]


def verdict(*errors):
    """From the errors of fedmix, the pooled model and the intercept, at 0, 1, … rows revealed."""
    rows = []
    for revealed, (ours, pooled, intercept) in enumerate(errors):
        means = {"fedmix": ours, "pooled": pooled, "intercept": intercept, "local": 9}
        means |= {"gain": pooled - ours, "gain_over_intercept": intercept - ours}
        rows.append(
            {"revealed": revealed, "hurt": 0.0}
            | dict.fromkeys(["curves", "gain_from_curves", "counts", "fine_tuned", "last"])
            | {k: {"mse": v, "se": 0.1} for k, v in means.items()}
        )
    result = {"family": "gaussian", "loss": "mse", "clients": 8, "results": rows}
    result |= {"horizons": [], "ignores_time": False, "shocks": None}
    return evaluation_text(result).split("\n\n")[-1].splitlines()[:-1]


HELPS = "Personalising helps: fedmix removes 50.0% of the pooled model's error."
NO_HELP = "Personalising with fedmix does not clearly help."


@pytest.mark.parametrize(
    ("errors", "lines"),
    [
        ([(4.1, 4, 4), (2, 4, 3)], [HELPS]),
        ([(2, 2.1, 2.1)], [NO_HELP]),
        ([(0, 0, 0)], [NO_HELP]),
        ([(2, 4, 1)], ["A random intercept beats fedmix: its error is 50.0% lower.", HELPS]),
        (
            [(2, 4, 1.9)],
            [
                "A random intercept beats fedmix: its error is 5.0% lower, which may be chance.",
                HELPS,
            ],
        ),
        ([(2, 1.5, 3)], ["Pooled least squares beats fedmix: its error is 25.0% lower.", NO_HELP]),
        (
            [(5, 4, 5), (5, 4, 5), (2, 4, 3)],
            ["Pooled least squares beats fedmix where the rows revealed are 0 or 1.", HELPS],
        ),
    ],
)
def test_the_verdict_first_names_a_simple_model_that_wins(errors, lines):
    assert verdict(*errors) == lines


def test_the_folds_cannot_share_a_checkpoint(tmp_path):
    with pytest.raises(fedmix.FedmixError, match="evaluate takes no checkpoint"):
        fedmix.evaluate(shops(), "sales", "shop", checkpoint=tmp_path / "checkpoint")
