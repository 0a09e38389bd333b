"""What loader processes send."""

import torch

from bilevel_lightning.data.loader_processes import in_processes


def test_tensors_arrive_as_they_were_and_only_large_ones_take_shared_memory():
    small = [
        torch.arange(6).view(2, 3),
        torch.tensor(2.5),
        torch.rand(2, 1, 3, 3).to(memory_format=torch.channels_last),
    ]
    others = [torch.rand(200, 200), torch.rand(3, 2).T, torch.rand(4).bfloat16()]
    (received,) = in_processes([small + others], torch.float32, num_workers=1)
    torch.testing.assert_close(received, small + others, rtol=0, atol=0, check_stride=True)
    assert [tensor.is_shared() for tensor in received] == [False] * 3 + [True] * 3
