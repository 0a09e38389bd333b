import math

import torch
import torch.nn.functional as F

from bilevel_tasks import Distortion


def test_a_distortion_is_torchs_affine_map_and_then_saturation_contrast_and_brightness():
    images, uniform = torch.rand(4, 3, 9, 14, dtype=torch.float64), torch.rand(4, 11, dtype=torch.float64)
    found = Distortion(degrees=30, stretch=0.2, shift=0.1, colour=0.4).apply(images, uniform)
    for image, result, noise in zip(images, found, 2 * uniform - 1, strict=True):
        cos, sin = math.cos(angle := math.radians(30 * noise[0])), math.sin(angle)
        linear = noise.new_tensor([[cos, -sin], [sin, cos]]) @ (torch.eye(2) + 0.2 * noise[1:5].view(2, 2))
        matrix = torch.cat([linear, 0.2 * noise[5:7, None]], 1)
        grid = F.affine_grid(matrix[None], [1, 3, 9, 14], align_corners=False)
        moved = F.grid_sample(image[None], grid, align_corners=False)[0]
        (brightness, contrast, saturation), grey = 1 + 0.4 * noise[8:], moved.mean(0)
        saturated = grey + saturation * (moved - grey)
        wanted = brightness * (grey.mean() + contrast * (saturated - grey.mean()))
        torch.testing.assert_close(result, wanted.clamp(0, 1))
