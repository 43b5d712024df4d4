"""Tensors on an accelerator: the work is done on the CPU, and results go back."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

import fedmix

FAR = torch.device("meta")  # the one other device that every build of torch can name


class Accelerated(torch.Tensor):
    """Like a tensor on Apple's MPS: it refuses the CPU's tensors, NumPy and float64."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise TypeError("this device has no float64")
        layout = {"strides": values.stride(), "dtype": values.dtype, "device": FAR}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, **layout)
        tensor.own = values.detach()
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [one for one in tree_leaves((args, kwargs)) if isinstance(one, torch.Tensor)]
        if any(one.dim() and not isinstance(one, cls) for one in tensors):
            raise RuntimeError(f"{function} expected all tensors to be on the same device")
        leaves = kwargs.pop("device", FAR) != FAR
        args, kwargs = tree_map_only(cls, lambda one: one.own, (args, kwargs))
        result = function(*args, **kwargs)
        return result if leaves else tree_map_only(torch.Tensor, cls, result)


class Accelerator(TorchFunctionMode):
    """A tensor that goes to the device keeps its values."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if type(result) in (torch.Tensor, torch.nn.Parameter) and result.device == FAR:
            if function is torch.Tensor.to:
                return Accelerated(args[0].to(result.dtype))
            if function is torch.Tensor.new_tensor:
                return Accelerated(torch.tensor(args[1], dtype=result.dtype))
        return result


def test_the_stand_in_refuses_what_a_device_would():
    far = Accelerated(torch.ones(3))
    for wrong in lambda: far + torch.ones(3), far.double, far.numpy:
        with pytest.raises((RuntimeError, TypeError)):
            wrong()


def results(x, y, clients, options):
    model = fedmix.fit(x, y, clients, groups=2, max_exchanges=22, **options)
    measures = {name: options[name] for name in ("exposure", "sample_weight") if name in options}
    exposure = {"exposure": options.get("exposure")}
    found = [model.candidates, model.intercepts, model.noise, model.spreads, model.encode(x)]
    own = model.personalise(x[:6], y[:6], **{name: one[:6] for name, one in measures.items()})
    found += [model(x, **exposure), own(x).detach()]
    for rule in "posterior", "tournament":
        posterior = model.posterior(x, y, clients, rule=rule, **measures)
        found += [posterior.weights, posterior.intercepts, posterior.probabilities, posterior.fits]
        found += [posterior.predict(x, clients, **exposure)]
    found += [] if model.classes else posterior.interval(x, clients, **measures)
    return found, str(model), posterior.to_frame().to_csv()


@pytest.mark.filterwarnings("ignore::fedmix.FedmixWarning")
@pytest.mark.parametrize("family", ["gaussian", "classes", "count"])
def test_rows_on_a_device_give_the_cpus_results_there(family):
    rng, clients = np.random.default_rng(0), torch.arange(24).repeat_interleave(6)
    x, ones = torch.tensor(rng.normal(size=(144, 2))).float(), torch.ones(144)
    x[:, 1] = clients % 2
    y = (x[:, 0] * (2 * x[:, 1] - 1) + x[:, 0] ** 2).abs().round()
    y = y.clamp(max=2) if family == "classes" else y
    options = {
        "gaussian": {"curves": True, "attributes": 1, "sample_weight": ones},
        "classes": {"deviation": False, "nodes": 2},
        "count": {"exposure": 2 * ones, "deviation": False},
    }[family] | {"family": family}
    wanted, *text = results(x, y, clients, options)
    with Accelerator():
        found, *far_text = results(
            *tree_map_only(torch.Tensor, Accelerated, (x, y, clients, options))
        )
    assert all(isinstance(one, Accelerated) for one in found)
    torch.testing.assert_close([one.cpu() for one in found], wanted)
    assert far_text == text


def test_the_callers_default_device_is_left_alone():
    x, clients = torch.arange(40.0)[:, None].cos(), np.arange(40) // 4
    with torch.device(FAR):
        model = fedmix.fit(x, 2 * x[:, 0], clients, groups=1)
        assert torch.get_default_device() == FAR
    assert model.candidates.tolist() == [[pytest.approx(2, abs=0.01)]]
