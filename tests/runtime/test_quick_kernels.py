import pytest
import torch
import torch.nn.functional as F
from torch import nn

from bilevel_lightning.core.derivatives import nodes
from bilevel_lightning.runtime.forward import ModuleTraits, PassContext


def kernels(network, twice=True):
    return PassContext(ModuleTraits(network), torch.device("cpu"), twice=twice).kernels()


def names(output):
    return {node.name() for node in nodes(output.grad_fn)}


def derivatives(output, x, order):
    """The output, and its first derivatives along fixed directions."""
    found, generator = [output], torch.Generator().manual_seed(0)
    for _ in range(order):
        direction = torch.randn(found[-1].shape, generator=generator, dtype=x.dtype)
        found += torch.autograd.grad(found[-1].tanh(), x, direction, create_graph=True)
    return found


@pytest.mark.parametrize("approximate", ["tanh", "none"])
def test_gelu_has_torchs_derivatives_up_to_the_third(approximate):
    layer = nn.GELU(approximate)
    x = torch.linspace(-12, 12, 101, dtype=torch.float64, requires_grad=True)
    with kernels(layer):
        output = layer(x)
    assert ("_GeluBackward" in names(output)) == (approximate == "tanh")
    torch.testing.assert_close(derivatives(output, x, 3), derivatives(layer(x), x, 3), rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("shape", [(), (5,), (2, 3)])
def test_a_wide_frozen_layer_has_torchs_derivatives(shape, bias):
    layer, x = nn.Linear(4, 2**14 + 37, bias).requires_grad_(False), torch.randn(*shape, 4, requires_grad=True)
    with kernels(layer):
        output = layer(x)
    assert "_FrozenProductBackward" in names(output)
    for found, wanted in zip(derivatives(output / 100, x, 2), derivatives(layer(x) / 100, x, 2), strict=True):
        assert found.shape == wanted.shape and (found - wanted).norm() < 1e-4 * wanted.norm()


def test_a_wide_layer_that_trains_gets_its_gradient_beside_a_frozen_one():
    frozen, trained = nn.Linear(2, 2**14).requires_grad_(False), nn.Linear(2, 2**14)
    with kernels(nn.ModuleList([frozen, trained]), twice=False):
        trained(torch.ones(3, 2)).sum().backward()
    assert trained.weight.grad.eq(3).all()


def test_the_kernels_work_under_vmap_and_autocast():
    network, x = nn.Sequential(nn.GELU("tanh"), nn.Linear(4, 2**14).requires_grad_(False)), torch.randn(3, 4)
    with kernels(network):
        mapped = torch.vmap(network)(x)
        with torch.autocast("cpu", torch.bfloat16):
            assert network(x).dtype == torch.bfloat16
    torch.testing.assert_close(mapped, F.linear(F.gelu(x, approximate="tanh"), *network[1].parameters()))
