import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from bilevel_lightning.core.krylov import block_krylov

pytestmark = pytest.mark.usefixtures("float64")


def planted(values):
    vectors = torch.linalg.qr(torch.randn(len(values), len(values))).Q
    return vectors @ torch.diag(values) @ vectors.T


def build(matrix, start, rank, probes=1):
    return block_krylov(lambda rows: rows @ matrix, start, rank, probes, torch.Generator().manual_seed(1))


@pytest.mark.parametrize("probes", [0, 1, 3, 20])
@pytest.mark.parametrize(
    "values",
    [torch.linspace(-2, 5, 30), torch.ones(30), torch.zeros(30), torch.tensor([1.0, 2.0]).repeat(15)],
    ids=["indefinite", "identity", "zero", "exhausted"],
)
@pytest.mark.parametrize("scale", [1.0, 0.0, 1e-100])
def test_the_basis_is_orthonormal_and_holds_the_start(values, probes, scale):
    matrix, start = planted(values.double()), scale * torch.randn(30)
    basis, images = build(matrix, start, 11, probes)
    torch.testing.assert_close(basis @ basis.T, torch.eye(11), atol=1e-13, rtol=0)
    torch.testing.assert_close(images, basis @ matrix)
    torch.testing.assert_close(start @ basis.T @ basis, start, atol=1e-13 * scale, rtol=0)


def test_the_operator_gets_rank_rows_in_blocks():
    sizes = []
    block_krylov(lambda rows: sizes.append(len(rows)) or rows.flip(1), torch.randn(20), 8, 2, torch.Generator())
    assert sizes == [3, 3, 2]


def test_probes_find_the_ends_that_the_start_misses():
    values = torch.cat([torch.tensor([-7.0, 9.0]), torch.linspace(1, 2, 98)])
    start = torch.cat([torch.zeros(2), torch.randn(98)])
    found = [torch.linalg.eigvalsh(b @ i.T) for b, i in (build(torch.diag(values), start, 16, p) for p in (0, 1))]
    assert found[0].min() >= 1
    torch.testing.assert_close(found[1][[0, -1]], values[:2], atol=1e-4, rtol=0)


def test_a_batch_is_its_problems_one_by_one():
    matrices = torch.stack([planted(torch.randn(12)) for _ in range(3)])
    starts = torch.randn(3, 12) * torch.tensor([[1.0], [0.0], [1.0]])
    alone = torch.stack([build(matrix, start, 5)[0] for matrix, start in zip(matrices, starts, strict=True)])
    torch.testing.assert_close(build(matrices, starts, 5)[0], alone)


class HostReads(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += any(word in str(function) for word in ("_local_scalar_dense", "nonzero", "equal"))
        return function(*args, **(kwargs or {}))


def test_the_loop_reads_nothing_back_to_the_host():
    matrix, start = planted(torch.randn(20)), torch.randn(20)
    with HostReads() as reads:
        basis, _ = build(matrix, start, 10)
        assert reads.count == 0
        bool(basis.sum() > 0)
        assert reads.count > 0
