"""The block Krylov basis, and sums and random vectors of any length."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from bilevel_lightning.core.krylov import block_krylov
from bilevel_lightning.core.vectors import LONG, Space

pytestmark = pytest.mark.usefixtures("float64")


def planted(values):
    vectors = torch.linalg.qr(torch.randn(len(values), len(values))).Q
    return vectors @ torch.diag(values) @ vectors.T


def krylov(multiply, start, rank, probes=1):
    def operator(rows, images):
        for image, found in zip(images, multiply(rows).unbind(-2), strict=True):
            image.copy_(found)

    return block_krylov(operator, start, rank, probes, torch.Generator().manual_seed(1), Space(start.shape[-1]))


def build(matrix, start, rank, probes=1):
    return krylov(lambda rows: rows @ matrix, start.clone(), rank, probes)


@pytest.mark.parametrize("probes", [0, 1, 3, 20])
@pytest.mark.parametrize(
    "values",
    [torch.linspace(-2, 5, 30), torch.ones(30), torch.zeros(30), torch.tensor([1.0, 2.0]).repeat(15)],
    ids=["indefinite", "identity", "zero", "exhausted"],
)
@pytest.mark.parametrize("scale", [1.0, 0.0, 1e-100])
def test_the_basis_is_orthonormal_and_holds_the_start(values, probes, scale):
    matrix, start = planted(values.double()), scale * torch.randn(30)
    overwritten = start.clone()
    basis, projected, outside = krylov(lambda rows: rows @ matrix, overwritten, 11, probes)
    torch.testing.assert_close(overwritten, start, atol=1e-14 * scale, rtol=0)
    torch.testing.assert_close(basis @ basis.T, torch.eye(11), atol=1e-13, rtol=0)
    torch.testing.assert_close(projected, basis @ matrix @ basis.T)
    rest = basis @ matrix @ (torch.eye(30) - basis.T @ basis)
    torch.testing.assert_close(torch.block_diag(torch.zeros(2 * [11 - len(outside)]), outside), rest @ rest.T)
    torch.testing.assert_close(start @ basis.T @ basis, start, atol=1e-13 * scale, rtol=0)


def test_the_operator_gets_rank_rows_in_blocks():
    sizes = []
    krylov(lambda rows: sizes.append(len(rows)) or rows.flip(1), torch.randn(20), 8, 2)
    assert sizes == [3, 3, 2]


def test_probes_find_the_ends_that_the_start_misses():
    values = torch.cat([torch.tensor([-7.0, 9.0]), torch.linspace(1, 2, 98)])
    start = torch.cat([torch.zeros(2), torch.randn(98)])
    found = [torch.linalg.eigvalsh(build(torch.diag(values), start, 16, probes).matrix) for probes in (0, 1)]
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
        basis = build(matrix, start, 10).basis
        assert reads.count == 0
        bool(basis.sum() > 0)
        assert reads.count > 0


@pytest.mark.parametrize("scale", [1.0, 0.0])
def test_long_vectors_go_in_chunks(scale):
    values = torch.linspace(1, 3, 2 * LONG + 5)
    basis, projected, _ = krylov(lambda rows: rows * values, scale * torch.randn(len(values)), 4)
    torch.testing.assert_close(basis @ basis.T, torch.eye(4))
    torch.testing.assert_close(projected, (basis * values) @ basis.T)


def test_sums_over_many_float32_numbers_keep_their_digits():
    vector = torch.rand(2**25, dtype=torch.float32)
    space, wanted = Space(len(vector)), float(vector.double().square().sum())
    found = space.norm(vector) ** 2, space.dot(vector, vector), space.distance(vector, 2 * vector) ** 2
    assert list(map(float, found)) == pytest.approx([wanted] * 3, rel=2e-5)


@pytest.mark.parametrize("size", [100, LONG + 100])
def test_a_random_vector_depends_on_the_seed_and_the_coordinate_alone(size):
    def draw(spans, seed=0, number=1):
        like = torch.empty(sum(stop - start for start, stop in spans or [(0, size)]))
        return Space(size, spans).random(like, torch.Generator().manual_seed(seed), number)

    whole = draw(None)
    assert torch.equal(draw([(3, 7), (9, 9), (50, size)]), torch.cat([whole[3:7], whole[50:]]))
    others = [draw(None, seed=1), whole.roll(1), torch.ones(size), *[draw(None, number=2)] * (size > LONG)]
    assert all(abs(torch.cosine_similarity(whole, other, 0)) < 4 / size**0.5 for other in others)
