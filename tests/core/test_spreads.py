"""The default spread, against the rule worked out pixel by pixel."""

import numpy as np
import pytest
import torch
from arrays import discs, pixels
from by_hand import contrast_of, divisor_of, faces_of, spread_of
from toys import assert_same

from lightning_compass import Area, Calibrator, Count, Derived, Diameter, Perimeter, Prediction, Volume
from lightning_compass.measure import boundaries
from lightning_compass.metrics.maps import LabelMap
from lightning_compass.metrics.region import Region

pytestmark = pytest.mark.filterwarnings("ignore:The predicted structure")

LOGITS, MASKS = map(torch.from_numpy, discs(260))
PREDICTED = LOGITS[:, 0] > 0
NOISE = torch.randn(LOGITS.shape, generator=torch.Generator().manual_seed(0))
IMAGES = MASKS.reshape(LOGITS.shape) + NOISE * torch.linspace(0.2, 2, 10).repeat(26)[:, None, None, None]
SECOND = PREDICTED.roll(1, 1) & PREDICTED | PREDICTED.roll(1, 2)


def spreads(calibrator, name="area"):
    """Those of the calibration cases that have an error, on its side."""
    scores = calibrator.scores[name]
    return ((scores.truth - scores.estimate).abs() / scores.symmetric).numpy()


@pytest.mark.parametrize("seed", range(12))
def test_faces_and_contrast_equal_brute_force(seed, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(boundaries, "_CHUNK_PIXELS", (7, 64, 2**18)[seed % 3])
    shape = random.integers(2, 7, size=2 + seed % 2)
    labels = np.asarray(random.integers(0, 4, size=(3, *shape)), order="CF"[seed // 6])
    labels[0][labels[0] == 2] = 0
    image = random.normal(size=(3, 2, *shape)) + labels[:, None]
    classes = [(1,), (2,), (1, 3), None, (3,)]
    regions = [Region.of(each, "softmax", None) for each in classes]
    found = boundaries.measure_boundaries(LabelMap(torch.from_numpy(labels)[:, None], 4), regions, torch.tensor(image))
    for own, boundary in zip(classes, found, strict=True):
        for case in range(3):
            mask = np.isin(labels[case], own or (1, 2, 3))
            faces = faces_of(mask)
            assert boundary[case, :2].tolist() == [len(faces), sum(outside is None for _, outside in faces)]
            assert float(boundaries.compute_mean_contrast(boundary)[case]) == pytest.approx(
                contrast_of(mask, image[case])
            )


@pytest.mark.parametrize("has_member", [False, True])
@pytest.mark.parametrize("has_image", [False, True])
@pytest.mark.parametrize("has_logits", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_size_follows_the_rule(has_logits, has_image, has_member, sign):
    logits, images, members = LOGITS[:20], IMAGES[:20], [SECOND[:20]] * has_member
    masks = PREDICTED[:20]
    predictions = Prediction.batch(
        masks, logits=logits if has_logits else None, image=images if has_image else None, members=members
    )
    found = spreads(Calibrator().calibrate(predictions, pixels(masks) + sign))
    for case, mask in enumerate(masks):
        probe = min(3.5, 0.6 * float(logits[case].abs().median())) * has_logits
        other = SECOND[case] if has_member else mask
        down = (mask & (logits[case, 0] <= probe)).sum() + 2 * (mask & ~other).sum()
        up = (~mask & (logits[case, 0] > -probe)).sum() + 2 * (~mask & other).sum()
        band = 0.75 * up + 0.25 * down if sign > 0 else 0.75 * down + 0.25 * up
        assert found[case] == pytest.approx(spread_of(mask, images[case] if has_image else None, float(band)))


def test_empty_image_around_the_structure_changes_nothing():
    masks, truths = PREDICTED[:40].numpy(), pixels(MASKS[:40]).numpy()
    metrics = {"area": Area(), "perimeter": Perimeter(), "diameter": Diameter(), "count": Count()}
    truths = [dict.fromkeys(metrics, truth) for truth in truths]
    with pytest.warns(match="scales|unrelated"):
        tight, wide = (
            Calibrator(metrics).calibrate(np.pad(masks, ((0, 0), (0, more), (more, 0))), truths) for more in (0, 200)
        )
    assert_same(tight.scores, wide.scores)


def test_the_images_scale_and_a_constant_channel_change_nothing():
    def scores(images):
        return Calibrator().calibrate(Prediction.batch(PREDICTED[:30], image=images[:30]), MASKS[:30]).scores

    other = torch.cat([1000 - 40 * IMAGES.double(), torch.full_like(IMAGES, 0.1).double()], 1)
    assert_same(scores(other), scores(IMAGES), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*times as wide")
def test_an_image_with_no_noise_or_with_gaps_gives_a_finite_spread():
    images = PREDICTED[:20, None].float()
    images[::2] = torch.where(IMAGES[:20:2] > 0, torch.nan, IMAGES[:20:2])
    calibrator = Calibrator().calibrate(Prediction.batch(PREDICTED[:20], image=images), pixels(PREDICTED[:20]) + 1)
    expected = [spread_of(mask) / (3.5 if case % 2 else 0.5) ** 0.5 for case, mask in enumerate(PREDICTED[:20])]
    assert spreads(calibrator) == pytest.approx(expected)


def test_slices_add_up_before_the_rule_is_applied():
    table = {"patient": [case // 4 for case in range(80)]}
    predictions = Prediction.batch(PREDICTED[:80], image=IMAGES[:80], spacing=(0.5, 2.0, 3.0))
    calibrator = Calibrator(Volume(unit="mm3"), case="patient").calibrate(predictions, MASKS[:80], table)
    for patient, found in enumerate(spreads(calibrator, "volume")):
        rows = range(4 * patient, 4 * patient + 4)
        faces = [faces_of(PREDICTED[row]) for row in rows]
        inner = [sum(outside is not None for _, outside in own) for own in faces]
        contrast = np.average([contrast_of(PREDICTED[row], IMAGES[row]) for row in rows], weights=inner)
        expected = 3 * (sum(map(len, faces)) + 1536) ** 0.75 / (contrast + 0.5) ** 0.5
        assert np.isnan(found) or found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("metric", "floor"),
    [
        (Perimeter(unit="mm"), lambda mask: 2 * spread_of(mask)),
        (Diameter(unit="cm"), lambda mask: 0.2 * 64 * ((len(faces_of(mask)) + 10) / (int(mask.sum()) + 10)) ** 0.5),
    ],
)
def test_other_measures_of_masks_alone_have_their_own_floor(metric, floor):
    predictions = Prediction.batch(PREDICTED[:20], image=IMAGES[:20], spacing=2.0)
    found = spreads(Calibrator({"shape": metric}).calibrate(predictions, MASKS[:20]), "shape")
    expected = np.array([floor(mask) / divisor_of(mask, IMAGES[case]) for case, mask in enumerate(PREDICTED[:20])])
    assert np.isfinite(found).sum() > 10
    assert found[np.isfinite(found)] == pytest.approx(expected[np.isfinite(found)])


def test_a_derived_metric_of_masks_alone_follows_its_inputs():
    metrics = {"area": Area(), "twice": Derived(lambda area: 2 * area)}
    found = Calibrator(metrics).calibrate(PREDICTED[:60], MASKS[:60]).predict(PREDICTED[60:])
    torch.testing.assert_close(found["twice"].upper, 2 * found["area"].upper, rtol=1e-4, atol=0)


@pytest.mark.parametrize("logits", [None, LOGITS])
def test_cases_without_images_get_the_calibration_without_images(logits, notices):
    def given(rows, images):
        return Prediction.batch(PREDICTED[rows], logits=None if logits is None else logits[rows], image=images)

    old, new = slice(100), slice(100, None)
    Calibrator().calibrate(given(old, IMAGES[old]), MASKS[old]).save("state.json")
    with_images, without = Calibrator.load("state.json"), Calibrator().calibrate(given(old, None), MASKS[old])
    expected = without.predict(given(new, None))
    assert not notices.text
    assert_same(with_images.predict(given(new, None)), expected)
    assert "calibration without images" in notices.text
    assert not torch.allclose(with_images.predict(given(new, IMAGES[new]))["area"].upper, expected["area"].upper)
    # The other way round, the images are not read.
    assert_same(without.predict(given(new, IMAGES[new])), expected)
    assert_same(without.predict(without.measure(given(new, IMAGES[new]))), expected)


@pytest.mark.parametrize("members", [[], [SECOND[60:], SECOND[60:]]])
def test_a_calibration_with_members_refuses_another_number_of_them(members):
    calibrator = Calibrator().calibrate(Prediction.batch(PREDICTED[:60], members=[SECOND[:60]]), MASKS[:60])
    with pytest.raises(ValueError, match=r"made with 1 member.* members=, or calibrate without"):
        calibrator.predict(Prediction.batch(PREDICTED[60:], members=members))


def test_a_calibration_without_members_does_not_read_them():
    calibrator = Calibrator().calibrate(PREDICTED[:60], MASKS[:60])
    predictions = Prediction.batch(PREDICTED[60:], members=[SECOND[60:]])
    expected = calibrator.predict(PREDICTED[60:])
    assert_same(calibrator.predict(predictions), expected)
    assert_same(calibrator.predict(calibrator.measure(predictions)), expected)


@pytest.mark.parametrize("first", [0, 1])
def test_only_some_new_cases_may_have_an_image(first):
    calibrator = Calibrator().calibrate(Prediction.batch(logits=LOGITS[:100], image=IMAGES[:100]), MASKS[:100])
    both = Prediction.batch(logits=LOGITS[100:180], image=IMAGES[100:180]), Prediction.batch(logits=LOGITS[100:180])
    kinds = [int(case > 69) ^ first for case in range(80)]
    found = calibrator.predict([both[kind][case] for case, kind in enumerate(kinds)])["area"]
    apart = [calibrator.predict(each)["area"].upper for each in both]
    assert found.upper.tolist() == [float(apart[kind][case]) for case, kind in enumerate(kinds)]
