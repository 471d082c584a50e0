import torch

from ghgoc_lite.learn.soap import MEMORY, MOMENTUM, Soap


def problem():
    """A regression whose inputs are nearly collinear, and a layer to fit it."""
    generator = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(8, 8, generator=generator)).Q
    inputs = turn @ (torch.logspace(0, -2, 8)[:, None] * torch.randn(8, 64, generator=generator))
    wanted = torch.randn(2, 3, 8, generator=generator) @ inputs
    weight, bias = (torch.zeros(2, 3, n, requires_grad=True) for n in (8, 1))
    return weight, bias, lambda: (weight @ inputs + bias - wanted).square().mean()


def descend(rotate, steps):
    weight, bias, loss = problem()
    optimiser = Soap([(weight, bias)], rotate)
    for i in range(steps):
        loss().backward()
        optimiser(i, 0.03)
    return weight, loss().item()


def test_without_rotation_it_is_torchs_adam():
    weight, bias, loss = problem()
    adam = torch.optim.Adam([weight, bias], 0.03, (MOMENTUM, MEMORY), eps=1e-10)
    for _ in range(20):
        adam.zero_grad()
        loss().backward()
        adam.step()
    torch.testing.assert_close(descend(False, 20)[0], weight, atol=1e-4, rtol=0)


def test_rotation_fits_correlated_inputs_far_sooner():
    assert descend(True, 150)[1] < descend(False, 150)[1] / 5
