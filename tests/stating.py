"""Functions for segment=, under names that a configuration file or another process can import."""

import lightning
import torch
from monai.inferers import sliding_window_inference
from toys import Model, lesions, trained_net

from lightning_compass import Prediction


def logits(module, batch):
    return Prediction.batch(logits=module(batch["image"]))


def with_image(module, batch):
    return Prediction.batch(logits=module(batch["image"]), image=batch["image"])


def windows(module, image):
    """Four windows a case, and as many in a call as a batch of four has cases."""
    return sliding_window_inference(image, (8, 8), 4, module, overlap=0)


def grown(masks):
    return torch.max_pool2d(masks.float(), 3, 1, 1)[:, 0] > 0


def post_processed(module, batch):
    scores = module(batch["image"])
    return Prediction.batch(grown(scores > 0), logits=scores, image=batch["image"])


def one_by_one(module, batch):
    return [Prediction(logits=module(image[None])[0], image=image) for image in batch["image"]]


def masks_of(batch):
    return batch["label"]


def as_lists(cases):
    return {key: [case[key] for case in cases] for key in cases[0]}


def of_many_sizes(count, seed):
    return [lesions(1, 1000 * seed + index, size=(16, 16, 20, 24)[index % 4])[0] for index in range(count)]


class Quiet(Model):
    """Its evaluation steps run nothing and it has no predict_step, so every pass is the callback's."""

    predict_step = lightning.LightningModule.predict_step

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        pass

    test_step = validation_step


def with_bias(bias):
    module = Quiet(trained_net())
    module.net.last.bias.data += bias
    return module
