import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit, softmax
from statsmodels.regression.mixed_linear_model import MixedLM

from fedmix.baselines import Observed, least_squares, local_ridge, random_intercept
from fedmix.baselines.generalised import Logistic, Poisson, Sample
from fedmix.baselines.last_value import last_value


def ragged(width=3, spread=1.5, noise=1.0, clients=40):
    rng = np.random.default_rng(0)
    owners = rng.permutation(np.arange(clients).repeat(rng.integers(1, 9, clients)))
    x = rng.normal(size=(len(owners), width))
    y = 4 + x.sum(1) + spread * rng.normal(size=clients)[owners] + noise * rng.normal(size=len(x))
    return Observed(x, y, owners)


def with_ones(x):
    return np.column_stack([np.ones(len(x)), x])


FITS = {"pooled": lambda x, y, _: least_squares(x, y), "intercept": random_intercept}
both_fits = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)


def test_least_squares_is_numpys():
    x, y, _ = ragged()
    weights = np.linalg.lstsq(with_ones(x), y)[0]
    assert least_squares(x, y).predict(x + 1) == pytest.approx(with_ones(x + 1) @ weights)


@pytest.mark.parametrize("spread", [0.5, 1.5, 20])
def test_the_random_intercept_is_statsmodels(spread):
    x, y, clients = rows = ragged(spread=spread)
    ours, theirs = random_intercept(*rows), MixedLM(y, with_ones(x), clients).fit(reml=False)
    assert ours.ratio == pytest.approx(theirs.cov_re.item() / theirs.scale, rel=0.01)
    assert ours.predict(x) == pytest.approx(theirs.predict(), abs=0.005)
    assert ours.personalised(rows, x, clients) == pytest.approx(theirs.fittedvalues, abs=0.005)


def test_a_client_without_history_gets_the_mean():
    x, _, clients = rows = ragged()
    fitted = random_intercept(*rows)
    for history in rows, Observed(*(values[:0] for values in rows)):
        assert fitted.personalised(history, x, clients + 100) == pytest.approx(fitted.predict(x))


@both_fits
def test_collinear_constant_and_rescaled_columns_change_nothing(fit):
    def awkward(x):
        return np.column_stack(
            [x * [1e-30, 1, 1e30], 2 * x[:, 0] - x[:, 1] + 1e4, np.full((len(x), 2), [0, 0.1])]
        )

    x, y, clients = ragged()
    expected = fit(x, y, clients).predict(2 * x)
    assert fit(awkward(x), y, clients).predict(awkward(2 * x)) == pytest.approx(expected)


@both_fits
def test_more_columns_than_rows_give_the_least_slopes(fit):
    x, y, clients = ragged(width=60, clients=8)
    expected = np.linalg.pinv((x - x.mean(0)) / x.std(0), rtol=1e-9) @ (y - y.mean()) / x.std(0)
    assert fit(x, y, clients).slopes == pytest.approx(expected)


@both_fits
@pytest.mark.parametrize("width", [0, 3])
@pytest.mark.parametrize("scale", [0, 1])
def test_an_exact_target_is_fitted_exactly(fit, width, scale):
    x, y, clients = ragged(width, spread=0, noise=0)
    assert fit(x, scale * y, clients).predict(x) == pytest.approx(scale * y)


def test_intercepts_without_noise_are_fitted_exactly():
    x, y, clients = rows = ragged(noise=0)
    assert random_intercept(*rows).personalised(rows, x, clients) == pytest.approx(y, abs=1e-6)


def test_the_local_model_is_ridge_regression_with_a_free_intercept():
    x, y, clients = rows = ragged()
    new = 4 * np.random.default_rng(1).normal(size=(40, 3))
    spread = np.vstack([x, new]).std(0, ddof=1)
    for client, prediction in enumerate(local_ridge(rows, new, np.arange(40), 2.0)):
        design, own = with_ones(x[clients == client] / spread), y[clients == client]
        weights = np.linalg.solve(design.T @ design + np.diag([0, 2, 2, 2]), design.T @ own)
        assert prediction == pytest.approx(weights @ [1, *(new[client] / spread)])


def test_weights_are_precisions():
    x, y, clients = rows = ragged()
    weights = np.random.default_rng(1).choice([1.0, 4, 60], len(y))
    expected = sm.WLS(y, with_ones(x), weights).fit().fittedvalues
    assert least_squares(x, y, weights).predict(x) == pytest.approx(expected)
    fitted = random_intercept(*rows, weights)
    between = fitted.ratio * (clients[:, None] == clients)
    inverse, design = np.linalg.inv(between + np.diag(1 / weights)), with_ones(x)
    means = design @ np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ y)
    own = means + between @ inverse @ (y - means)
    assert fitted.personalised(rows, x, clients, weights) == pytest.approx(own)


def panel(draw, clients=400, rows=8):
    """`draw` gives the targets, from a generator, the one column and each row's client."""
    rng, owners = np.random.default_rng(0), np.arange(clients).repeat(rows)
    x, ones = rng.normal(size=len(owners)), np.ones(len(owners))
    return Sample(x[:, None], draw(rng, x, owners).astype(float), owners, ones, ones)


def test_pooled_softmax_regression_is_statsmodels():
    rows = panel(lambda rng, x, _: (np.outer(x, [0, 1, -1]) + rng.gumbel(size=(3200, 3))).argmax(1))
    expected = sm.MNLogit(rows.y, with_ones(rows.x)).fit(disp=0).predict()
    chances = Logistic.fit(rows, 3, mixed=False).predict(rows, rows)
    assert chances == pytest.approx(expected, abs=0.002)


def test_the_logistic_random_intercept_nears_the_true_models_posterior():
    rows = panel(lambda rng, x, c: x + rng.normal(0, 1.5, 400)[c] + rng.logistic(size=3200) > 0)
    grid = np.linspace(-7, 7, 141)
    yes = expit(rows.x + grid)
    fits = np.log(np.where(rows.y[:, None], yes, 1 - yes)).reshape(400, 8, -1).sum(1)
    expected = (softmax(fits - (grid / 1.5) ** 2 / 2, axis=1)[rows.clients] * yes).sum(1)
    chances = Logistic.fit(rows, 2, mixed=True).predict(rows, rows)[:, 1]
    assert np.abs(chances - expected).mean() < 0.02


def test_poisson_regression_takes_exposures_and_finds_the_clients_rates():
    days = np.random.default_rng(1).uniform(1, 3, 3200)
    rows = panel(lambda rng, x, c: rng.poisson(days * np.exp(x / 2) * rng.gamma(2, 0.5, 400)[c]))
    rows = rows._replace(exposures=days)
    expected = sm.Poisson(rows.y, with_ones(rows.x), exposure=days).fit(disp=0).predict()
    assert Poisson.fit(rows, mixed=False).predict(rows, rows) == pytest.approx(expected, rel=0.002)
    means = days * np.exp(rows.x[:, 0] / 2)
    rates = (2 + np.bincount(rows.clients, rows.y)) / (2 + np.bincount(rows.clients, means))
    predicted = Poisson.fit(rows, mixed=True).predict(rows, rows)
    assert predicted == pytest.approx(means * rates[rows.clients], rel=0.1)


def test_overdispersed_counts_are_not_taken_for_differences_between_clients():
    rows = panel(lambda rng, x, _: rng.negative_binomial(1, 0.2, len(x)))
    means = rows.y.reshape(400, 8).mean(1)
    assert Poisson.fit(rows, mixed=True).predict(rows, rows).std() < means.std() / 4


def test_the_last_value_of_labels_and_of_counts_is_blended_with_the_pooled_model():
    times, ones = np.array([[2.0], [1.0], [2.0]]), np.ones(3)
    history = Sample(times, np.array([0.0, 1, 2]), np.array(["a"] * 3), ones, ones)
    rows = Sample(times[:2] + 5, ones[:2], np.array(["a", "b"]), ones[:2], 3 * ones[:2])
    assert last_value(lambda *_: np.full(2, 7.0), 0, 0.5, history, rows).tolist() == [5, 7]
    rows = rows._replace(exposures=ones[:2])
    chances = last_value(lambda *_: np.full((2, 3), 1 / 3), 0, 0.4, history, rows)
    assert chances == pytest.approx(np.array([[0.4, 0.2, 0.4], [1 / 3] * 3]))
