"""A module whose predict_step is given, and the steps that users write."""

import numpy as np
import pytest
import torch
from monai import transforms
from monai.data import decollate_batch
from monai.inferers import sliding_window_inference
from scipy import ndimage
from torch.nn.functional import interpolate, one_hot
from toys import (
    LAYER,
    Model,
    areas,
    trained_net,
)

layers = pytest.mark.parametrize("layer", [None, LAYER])


class Stepping(Model):
    def __init__(self, step):
        super().__init__()
        self.step, self.other = step, trained_net()
        self.other.last.bias.data += 1

    def predict_step(self, batch, batch_idx):
        return self.step(self, batch["image"], batch)

    def with_other_last(self):
        self.net.last = self.other.last
        return self


def two(module, image):
    logits = module.net(image)
    return torch.cat([-logits / 2, logits / 2], 1)


def largest(mask, neighbours=None):
    parts, count = ndimage.label(mask, neighbours)
    return parts == 1 + np.bincount(parts.ravel(), minlength=2)[1:].argmax() if count else np.zeros_like(mask, bool)


def in_place(module, image, batch):
    chances = module(image).sigmoid_()
    chances[chances > 0.3] = 1
    chances[chances <= 0.3] = 0
    return chances


def accumulated(module, image, batch):
    total = torch.zeros_like(image)
    for axes in ((), (2,), (3,)):
        total += module(image.flip(axes)).flip(axes).sigmoid() / 3
    return total > 0.5


def by_parts(module, image, batch):
    first = module.net.first(image)
    return module.net.last(module.net.middle(first)) + module.net.skip(first) > 0.5


def windows(module, image):
    return sliding_window_inference(image, (12, 12), 3, module, overlap=0.5, mode="gaussian")


POST = transforms.Compose(
    [
        transforms.Activations(softmax=True),
        transforms.AsDiscrete(argmax=True),
        transforms.KeepLargestConnectedComponent([1]),
    ]
)
ONE_HOT = transforms.AsDiscrete(argmax=True, to_onehot=2)
# Each step, and how a person would get the masks from what it returns.
STEPS = {
    "logits": (lambda m, x, b: m(2 * x - 0.2), lambda out: out > 0),
    "probabilities": (lambda m, x, b: m(image=x).sigmoid(), lambda out: out > 0.5),
    "softmax": (lambda m, x, b: two(m, x).softmax(1), lambda out: out.argmax(1)),
    "labels": (lambda m, x, b: two(m, x).argmax(1), None),
    "max": (lambda m, x, b: torch.max(two(m, x), dim=1, keepdim=True)[1].float(), None),
    "one-hot": (lambda m, x, b: one_hot(two(m, x).argmax(1), 2).movedim(-1, 1), lambda out: out[:, 1]),
    "threshold": (lambda m, x, b: (m(x).sigmoid() >= 0.3).byte() * 255, lambda out: out > 0),
    "one channel of a softmax": (lambda m, x, b: two(m, x).softmax(1)[:, 1] > 0.7, None),
    "channel against channel": (lambda m, x, b: (z := two(m, x))[:, 1] > z[:, 0], None),
    "keywords": (lambda m, x, b: torch.mul(input=torch.gt(input=m(x), other=1), other=1), None),
    "rounded": (lambda m, x, b: m(x).sigmoid().round(), None),
    "bytes": (lambda m, x, b: (255 * m(x).sigmoid()).byte(), lambda out: out > 127),
    "in place": (in_place, None),
    "array": (lambda m, x, b: (m(x) > 1).cpu().numpy(), None),
    "cut in numpy": (lambda m, x, b: (m(x).sigmoid().detach().numpy() > 0.3).astype(np.uint8), None),
    "largest in scipy": (lambda m, x, b: np.stack([largest(each) for each in (m(x)[:, 0] > 0).numpy()]), None),
    "decollated": (lambda m, x, b: [POST(each) for each in decollate_batch(two(m, x))], torch.stack),
    "decollated one-hot": (lambda m, x, b: [ONE_HOT(each) for each in two(m, x)], lambda out: torch.stack(out)[:, 1]),
    "a dict a case": (
        lambda m, x, b: [{"image": image, "pred": each > 1} for image, each in zip(x, m(x), strict=True)],
        lambda out: torch.stack([each["pred"] for each in out]),
    ),
    "beside image and label": (lambda m, x, b: (x > 0, b.get("label"), m(x) > 1, x), lambda out: out[2]),
    "beside a label in numpy": (
        lambda m, x, b: {"mask": (x.numpy() > 0).astype(int), "ours": (m(x).detach().numpy() > 1).astype(int)},
        lambda out: out["ours"],
    ),
    "beside logits": (lambda m, x, b: {"logits": (z := m(x)), "binary": z > 1}, lambda out: out["binary"]),
    "last head": (lambda m, x, b: [m.other(x), m(x)][-1] > 0, None),
    "parts": (by_parts, None),
    "flips": (accumulated, None),
    "ensemble": (lambda m, x, b: torch.stack([m(x), m.other(x)]).mean(0), lambda out: out > 0),
    "majority": (lambda m, x, b: sum((z > 0).int() for z in (m(x), m.other(x), m(x.flip(2)).flip(2))) >= 2, None),
    "windows": (lambda m, x, b: windows(m, x) > 0.5, None),
    "resized and back": (
        lambda m, x, b: interpolate(m(interpolate(x, size=20)).sigmoid(), size=16, mode="bicubic"),
        lambda out: out > 0.5,
    ),
    "mask resized back": (lambda m, x, b: interpolate((m(interpolate(x, size=20)) > 0).float(), size=16), None),
    "gated": (lambda m, x, b: ((z := m(x)) > 0) & (z.mean((2, 3), keepdim=True) > -3), None),
}


def returned_sizes(batches, read=None):
    outputs = [each.get("prediction", each) for each in batches]
    return torch.cat([areas(torch.as_tensor((read or (lambda out: out))(each))) for each in outputs])
