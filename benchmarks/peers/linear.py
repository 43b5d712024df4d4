"""Generalised linear peers for classes and counts. Each sees all training rows in one place.

A peer maps a task and its settings to (outputs, n) predictions for the scored rows.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from scipy.stats.qmc import MultivariateNormalQMC

from benchmarks.data.tasks import Panel, Task
from benchmarks.peers.likelihoods import Array, Likelihood

STEPS = 100  # as many exchanges as fedmix may use
TOLERANCE = 1e-4  # the gain in log-likelihood a row at which a search stops
LONGEST_STEP = 1.0  # of any one weight in a Newton step, which overshoots under a log link
SMALLEST_STEP = 1e-3
FAINT_RIDGE = 1e-2  # keeps weights finite under separation
EM_RESTARTS, IFCA_RESTARTS = 2, 3
START_SPREAD = 0.3  # of random starts about the pooled weights
DRAWS, PREDICTION_DRAWS = 256, 2048  # of the random effects
CACHED_DRAWS = 8  # at a time


def pooled_weights(likelihood: Likelihood, rows: Panel, ridge: float = FAINT_RIDGE) -> Array:
    """(m, 1 + d) the penalised maximum likelihood on all rows. The intercept is barely held."""
    weights = np.zeros((1, likelihood.predictors, rows.x.shape[1]))
    penalty = np.r_[FAINT_RIDGE, np.full(rows.x.shape[1] - 1, ridge)]
    for _ in range(STEPS):
        eta = rows.eta(weights)
        sums = _sums(rows, likelihood.terms(eta, rows.y)[1], likelihood.curvature(eta))
        step = _newton(*sums, weights, penalty)
        weights += step
        if abs(step).max() < SMALLEST_STEP:
            break
    return weights[0]


def pooled(task: Task, ridge: float) -> Array:
    weights = pooled_weights(task.likelihood, task.training, ridge)
    return task.likelihood.mean(task.scored.eta(weights))


def fine_tuned(task: Task, intercept_ridge: float, slope_ridge: float) -> Array:
    """FedAvg at its best, which is the pooled fit. Each new client then fits its own rows.

    It does so to convergence, held toward the pooled weights, so there is no rate to tune.
    """
    likelihood, shown, asked = task.likelihood, task.history, task.scored
    shared = pooled_weights(likelihood, task.training)
    own = np.zeros((shown.clients.max() + 1, *shared.shape))  # (clients, m, 1 + d)
    penalty = np.r_[intercept_ridge, np.full(shared.shape[1] - 1, slope_ridge)]

    def eta(rows: Panel) -> Array:
        return rows.eta(shared) + np.einsum("nmd,nd->mn", own[rows.clients], rows.x)

    x = shown.x.T
    for _ in range(STEPS):
        slope, curvature = (
            likelihood.terms(eta(shown), shown.y)[1],
            likelihood.curvature(eta(shown)),
        )
        gradient = shown.by_client(slope[:, None] * x)
        hessian = shown.by_client(curvature[:, :, None, None] * (x[:, None] * x))
        step = _newton(np.moveaxis(gradient, -1, 0), np.moveaxis(hessian, -1, 0), own, penalty)
        own += step
        if abs(step).max() < SMALLEST_STEP:
            break
    return likelihood.mean(eta(asked))


def latent_classes(task: Task, groups: int, ridge: float) -> Array:
    """EM over whole clients. Predictions are averaged over a new client's posterior."""
    weights, shares = _clusters(task, groups, ridge, hard=False)
    return _averaged(task, weights, softmax(_fits(task, weights) + np.log(shares), axis=0))


def ifca(task: Task, groups: int, ridge: float) -> Array:
    """IFCA (Ghosh et al. 2020): each client joins the model that fits its rows best."""
    weights, _ = _clusters(task, groups, ridge, hard=True)
    return _averaged(task, weights, _winners(_fits(task, weights)))


def simulated(task: Task, slopes: bool) -> Array:
    """A GLMM by maximum simulated likelihood: correlated intercepts, and independent slopes."""
    likelihood, rows = task.likelihood, task.training
    centre = pooled_weights(likelihood, rows)
    m, width = centre.shape

    def normals(count: int) -> Array:
        """(count, m, 1 + d), with the intercepts on Sobol's first and most even axes."""
        draws = MultivariateNormalQMC(np.zeros(centre.size), seed=0).random(count)
        return draws.reshape(count, width, m).swapaxes(1, 2)

    def drawn(parameters: Array, z: Array) -> Array:
        mean, root, scales = np.split(parameters, [m * width, m * width + m * m])
        intercepts = z[..., 0] @ root.reshape(m, m).T
        others = slopes * z[..., 1:] * scales.reshape(m, -1)
        return mean.reshape(m, width) + np.dstack([intercepts, others])

    def objective(parameters: Array, z: Array) -> tuple[float, Array]:
        terms = [likelihood.terms(rows.eta(part), rows.y) for part in _parts(drawn(parameters, z))]
        joint = np.concatenate([rows.by_client(fit) for fit, _ in terms])
        evidence = logsumexp(joint, axis=0)
        posterior = np.exp((joint - evidence).clip(min=-40))  # denormal numbers are slow
        pairs = zip(terms, _parts(posterior), strict=True)
        each = np.concatenate([(t[1] * p[:, None, rows.clients]) @ rows.x for t, p in pairs])
        gradients = each.sum(0), each[..., 0].T @ z[..., 0], slopes * (each * z).sum(0)[:, 1:]
        gradient = np.concatenate([part.ravel() for part in gradients])
        return -evidence.sum(dtype=float) / len(rows.y), -gradient / len(rows.y)

    start = np.r_[centre.ravel(), np.eye(m).ravel(), np.full(m * (width - 1), START_SPREAD / 2)]
    limits = {"maxfun": STEPS, "ftol": TOLERANCE / 100}
    found = minimize(objective, start, (normals(DRAWS),), "L-BFGS-B", jac=True, options=limits)
    weights = drawn(found.x, normals(PREDICTION_DRAWS))
    return _averaged(task, weights, softmax(_fits(task, weights), axis=0))


def _clusters(task: Task, groups: int, ridge: float, hard: bool) -> tuple[Array, Array]:
    """(K, m, 1 + d) weights, held toward the pooled ones, and (K, 1) shares: the best restart's."""
    likelihood, rows, rng = task.likelihood, task.training, np.random.default_rng(0)
    centre, results = pooled_weights(likelihood, rows), []
    for _ in range(IFCA_RESTARTS if hard else EM_RESTARTS):
        own = START_SPREAD * rng.standard_normal((groups, *centre.shape))
        shares, last = np.full((groups, 1), 1 / groups), -np.inf
        for _ in range(STEPS):
            eta = rows.eta(centre + own)
            fit, slope = likelihood.terms(eta, rows.y)
            joint = rows.by_client(fit) + (0 if hard else np.log(shares))
            members = _winners(joint) if hard else softmax(joint, axis=0)
            evidence = joint.max(0) if hard else logsumexp(joint, axis=0)
            objective = evidence.sum(dtype=float) - ridge * np.square(own).sum() / 2
            if abs(objective - last) < TOLERANCE * len(rows.y):
                break
            last, share = objective, members.round(6).astype(np.float32)[:, None, rows.clients]
            sums = _sums(rows, share * slope, share[:, None] * likelihood.curvature(eta))
            own += _newton(*sums, own, np.full(centre.shape[1], ridge))
            shares = (members.sum(1, keepdims=True) + 1) / (members.sum() + groups)
        results.append((objective, centre + own, shares))
    return max(results, key=lambda result: result[0])[1:]


def _sums(rows: Panel, slope: Array, curvature: Array) -> tuple[Array, Array]:
    """(K, m, 1 + d) gradients and (K, m, m, 1 + d, 1 + d) information, over all rows."""
    n, width = rows.x.shape
    information = curvature.reshape(-1, n) @ rows.squares
    return slope @ rows.x, information.reshape(*curvature.shape[:-1], width, width)


def _newton(gradient: Array, information: Array, weights: Array, penalty: Array) -> Array:
    """A bounded step for each of K models, under a (1 + d,) ridge toward zero."""
    count, m, width = weights.shape
    matrix = information.swapaxes(2, 3).reshape(count, m * width, -1) + np.diag(np.tile(penalty, m))
    step = np.linalg.solve(matrix, (gradient - penalty * weights).reshape(count, -1, 1))
    return (step / (abs(step).max(1, keepdims=True) / LONGEST_STEP).clip(1)).reshape(weights.shape)


def _parts(models: Array) -> list[Array]:
    return np.split(models, range(CACHED_DRAWS, len(models), CACHED_DRAWS))


def _fits(task: Task, weights: Array) -> Array:
    """(K, clients) the log-likelihood of each new client's history."""
    rows = task.history
    fits = (task.likelihood.terms(rows.eta(part), rows.y)[0] for part in _parts(weights))
    return np.concatenate([rows.by_client(fit) for fit in fits]).astype(float)


def _winners(fits: Array) -> Array:
    return (np.arange(len(fits))[:, None] == fits.argmax(0)).astype(float)


def _averaged(task: Task, weights: Array, posterior: Array) -> Array:
    rows = task.scored
    return sum(
        np.einsum("kn,kon->on", shares[:, rows.clients], task.likelihood.mean(rows.eta(part)))
        for part, shares in zip(_parts(weights), _parts(posterior), strict=True)
    )
