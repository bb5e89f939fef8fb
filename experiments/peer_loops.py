"""One run of each peer on a benchmark, at its default settings. Seed -1 asks for a short run, to warm up."""

from __future__ import annotations

import functools
import warnings

import jax
import numpy as np
import stated_problems
from scipy.stats import qmc

import jaxrobust as rb

MIXED_CALLS = 60


@functools.cache
def _setup(name):
    """The noise-free simulator on rows of `[x, u]`, and the bounds of those rows if it has any."""
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    benchmark = rb.problems.get(name)
    problem, split = benchmark.problem, benchmark.problem.space.split
    simulator = benchmark.noiseless or problem.simulator
    one = jax.jit(lambda point: simulator(*(part for part in (point[:split], point[split:]) if len(part))))
    boxes = [box for box in (problem.design, problem.environment) if isinstance(box, rb.Box)]
    bounds = np.array([[v for box in boxes for v in getattr(box, side)] for side in ("lower", "upper")])
    return lambda rows: np.array([one(row) for row in np.asarray(rows)]).reshape(-1, 1), bounds


def _steps(seed, steps):
    return (0, 1) if seed < 0 else (seed, steps)


def egobox_ego(name, initial, budget, seed):
    import egobox

    (function, bounds), (seed, steps) = _setup(name), _steps(seed, budget - initial)
    return egobox.Egor(bounds.T.tolist(), n_doe=initial).minimize(function, max_iters=steps, seed=seed).result.x_opt


def genoxide_ego(name, initial, budget, seed):
    import genoxide

    (function, bounds), (seed, steps) = _setup(name), _steps(seed, budget - initial)
    genome = genoxide.Real([tuple(pair) for pair in bounds.T])
    search = genoxide.Bo(genome, objective="minimize", seed=seed, initial_points=initial)
    return np.array(search.run(lambda x: function([x]).item(), evaluations=initial + steps).best_genome)


def egobox_mixed(name, seed):
    """The best feasible value after each call, on a problem with discrete variables."""
    import egobox

    case, kinds, values = stated_problems.CASES[name](), egobox.XType, []
    if name == "mixed-branin":
        specs = [egobox.XSpec(kinds.FLOAT, [0, 1])] * 2 + [egobox.XSpec(kinds.ENUM, [2])] * 2
    else:
        specs = [egobox.XSpec(kinds.ORD, 0.0625 * np.arange(1, 100))] * 2 + [egobox.XSpec(kinds.FLOAT, [10, 200])] * 2

    def outputs(row):
        if name == "mixed-branin":
            x = dict(zip(("x1", "x2", "first", "second"), (*row[:2], *("ab"[int(v)] for v in row[2:])), strict=True))
            found = list(stated_problems.mixed_branin_outputs(x).values())
        else:
            cost, shell, head, volume = stated_problems.vessel_outputs(dict(enumerate(row))).values()
            found = [cost, -shell, -head, 1 - volume / 1296000]
        values.append(found[0] if max(found[1:]) <= 1e-6 else np.inf)
        return found

    seed, steps = _steps(seed, MIXED_CALLS - 20)
    search = egobox.Egor(specs, n_cstr=len(case.problem.constraints), n_doe=20)
    search.minimize(lambda rows: np.array([outputs(row) for row in rows]), max_iters=steps, seed=seed)
    return np.minimum.accumulate(values)


def _botorch_loop(name, initial, budget, seed, propose, noise=0.0):
    """Maximize the negated function on the unit cube. Returns the last model, its data, and the bounds."""
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    (function, bounds), (seed, steps) = _setup(name), _steps(seed, budget - initial)
    torch.manual_seed(seed)

    def observe(z):
        values = torch.tensor(-function(bounds[0] + z.numpy() * (bounds[1] - bounds[0])))
        return values + noise * torch.randn_like(values)

    z = torch.tensor(qmc.LatinHypercube(bounds.shape[1], rng=seed).random(initial))
    y = observe(z)
    for step in range(steps + 1):
        model = SingleTaskGP(z, y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if step < steps:
            new = propose(model, z, y)
            z, y = torch.cat([z, new]), torch.cat([y, observe(new)])
    return model, z, y, bounds


def _maximize(acquisition, z):
    import torch
    from botorch.optim import optimize_acqf

    cube = torch.stack([torch.zeros_like(z[0]), torch.ones_like(z[0])])
    return optimize_acqf(acquisition, cube, q=1, num_restarts=10, raw_samples=512)[0]


def botorch_ego(name, initial, budget, seed):
    from botorch.acquisition import LogExpectedImprovement

    def propose(model, z, y):
        return _maximize(LogExpectedImprovement(model, y.max()), z)

    _, z, y, (low, high) = _botorch_loop(name, initial, budget, seed, propose)
    return low + z[y.argmax()].numpy() * (high - low)


def botorch_noisy(name, budget, seed):
    """Noisy log EI, recommending the optimum of the posterior mean."""
    from botorch.acquisition import PosteriorMean, qLogNoisyExpectedImprovement

    def propose(model, z, y):
        return _maximize(qLogNoisyExpectedImprovement(model, z), z)

    model, z, _, (low, high) = _botorch_loop(name, 10, budget, seed, propose, noise=5.0)
    return low + _maximize(PosteriorMean(model), z)[0].numpy() * (high - low)


def botorch_minmax(name, budget, seed):
    """Min-max on confidence bounds (StableOpt), over fresh Sobol sets of 256 designs and 64 scenarios at each step."""
    import torch

    split = rb.problems.get(name).problem.space.split

    def bounds_on_grid(model, z):
        designs, scenarios = (
            torch.quasirandom.SobolEngine(size, scramble=True).draw(n, dtype=z.dtype)
            for size, n in ((split, 256), (z.shape[1] - split, 64))
        )
        designs = torch.cat([designs, z[-32:, :split]])
        grid = torch.cat([designs[:, None].expand(-1, 64, -1), scenarios[None].expand(len(designs), -1, -1)], -1)
        with torch.no_grad():
            posterior = model.posterior(grid)
            return grid, -posterior.mean[..., 0], posterior.variance[..., 0].sqrt()

    def propose(model, z, y):
        grid, mean, std = bounds_on_grid(model, z)
        row = (mean - 2 * std).amax(1).argmin()
        return grid[row, (mean + 2 * std)[row].argmax()][None]

    model, z, _, (low, high) = _botorch_loop(name, 12, budget, seed, propose)
    grid, mean, std = bounds_on_grid(model, z)
    return (low + grid[(mean + std).amax(1).argmin(), 0].numpy() * (high - low))[:split]


def openturns_active(name, budget, seed):
    """Active learning with the U function, on subset sampling of the surrogate. Returns the probability and calls."""
    import openturns as ot
    from openturns import experimental

    (function, _), (seed, steps) = _setup(name), _steps(seed, budget - 12)
    inputs = rb.problems.get(name).problem.environment
    mean, std, size = np.array(inputs.mean), np.array(inputs.std), inputs.size
    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    ot.ResourceMap.SetAsUnsignedInteger("ActiveLearningReliabilityAlgorithm-DefaultSimulationAlgorithmSeed", seed)
    model = ot.PythonFunction(size, 1, func_sample=lambda scores: function(mean + std * np.asarray(scores)))
    event = ot.ThresholdEvent(ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(size))), ot.Less(), 0.0)
    start = ot.Sample(8 * qmc.LatinHypercube(size, rng=seed).random(12) - 4)
    kernel, basis = ot.MaternModel([3.0] * size, 2.5), ot.ConstantBasisFactory(size).build()
    sampler = ot.SubsetSampling(event)
    sampler.setMaximumOuterSampling(10_000)
    learning = experimental.ActiveLearningUFunction(0.0, 2.0)
    algorithm = experimental.ActiveLearningReliabilityAlgorithm(
        ot.GaussianProcessFitter(start, model(start), kernel, basis), sampler, learning
    )
    algorithm.setConvergenceCriterion(algorithm.ACTIVE_LEARNING)  # stop at U >= 2
    algorithm.setMaximumIterations(steps)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), model.getEvaluationCallsNumber()
