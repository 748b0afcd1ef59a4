import pytest
import torch
from monai.networks.nets import SegResNet, SwinUNETR, UNet
from toys import CALIBRATION, TRAIN, Model, assert_same, calibrated, lesions, loader, predicted, tolerating, trainer

from lightning_compass import CompassCallback


def ranking_of(model, cases=TRAIN, **arguments):
    compass = CompassCallback("auto", **arguments)
    compass.fit_directions(model, loader(cases))
    assert compass.directions["area"].layer == compass.ranking[0].layer
    return compass.ranking


def test_linear_takes_the_narrowest_layer_on_the_way_to_the_logits():
    ranking = ranking_of(Model())
    assert {each.layer for each in ranking} >= {None, "net.middle"}
    assert not {each.layer for each in ranking} & {"net.side", "net.unused"}
    assert ranking[0].width == pytest.approx(min(each.width for each in ranking if each.width), abs=1e-4)
    assert next(each.channels for each in ranking if each.layer == "net.middle") == 6
    header, *rows = str(ranking).splitlines()
    assert header.split("  ")[0] == "layer"
    assert all(
        column in header for column in ("channels", "explained variance", "share monotone", "replay cost", "width")
    )
    assert len(rows) == len(ranking)


def test_endpoint_takes_a_monotone_layer_with_the_most_variance():
    ranking = ranking_of(Model(), response="endpoint")
    monotone = [each for each in ranking if each.monotone == 1 and each.layer]
    assert ranking[0].explained_variance == pytest.approx(max(each.explained_variance for each in monotone), abs=1e-5)
    assert ranking[0].monotone == 1


def test_the_choice_does_not_see_the_calibration_data():
    model = Model()
    first, second = (calibrated(model, cases, layer="auto") for cases in (CALIBRATION, lesions(20, seed=5)))
    assert first.ranking == second.ranking
    assert first.directions["area"].floor == second.directions["area"].floor


def test_auto_equals_naming_its_choice_unless_nothing_gains():
    def fading(cases):
        """The errors are large where the contrast is low, which a shift can see."""
        contrasts = [(0.25, 3.0)[index % 2] for index in range(len(cases))]
        return [
            case | {"image": (case["image"] - 0.3) * each + 0.3 + 0.1 * torch.randn(1)}
            for case, each in zip(cases, contrasts, strict=True)
        ]

    model, train, cases = Model(), fading(lesions(100, 1, noise=0)), fading(lesions(40, 2, noise=0))
    auto, named = calibrated(model, cases, train, layer="auto"), CompassCallback()
    assert auto.ranking[0].width < 0.9
    named.layer = auto.ranking[0].layer
    named.fit_directions(model, loader(train))
    trainer(named).validate(model, loader(cases), verbose=False)
    assert_same(predicted(auto, model), predicted(named, model), rtol=1e-5)


def test_where_no_layer_gains_the_intervals_come_near_split_conformal_ones():
    model = Model().eval()
    cases = lesions(300, seed=4)
    for case in cases:
        case["label"] = ((model(case["image"][None]) > 0).sum() + 10 * torch.randn(())).clamp(0, 256)
    compass = calibrated(model, cases[150:], cases[:150], layer="auto")
    assert compass.ranking[0].width > 1
    area = predicted(compass, model, cases[150:])["area"]
    uncut = area.width[(area.lower > 0) & (area.upper < 256)]
    assert uncut.max() < 1.3 * uncut.min()


@pytest.mark.parametrize(
    ("build", "size"),
    [
        (lambda: UNet(2, 1, 1, (4, 8, 8), (2, 2), num_res_units=2), 16),
        (lambda: SegResNet(2, 8, 1, 1, blocks_down=(1, 1, 1), blocks_up=(1, 1)), 16),
        (lambda: SegResNet(2, 16, 1, 1, blocks_down=(1, 1, 1), blocks_up=(1, 1)), 16),
        (lambda: SwinUNETR(1, 1, feature_size=12, depths=(1, 1, 1, 1), spatial_dims=2), 64),
    ],
)
def test_auto_works_on_monai_networks(build, size):
    model, cases = Model(build()), lesions(13, size=size)
    with tolerating():
        compass = calibrated(model, cases[4:], cases[:4], layer="auto")
    assert len(compass.ranking) > 2
    assert all(0 <= each.replay_cost <= 1 and 0 < each.explained_variance < 1.0001 for each in compass.ranking)
    assert predicted(compass, model, cases[4:])["area"].covers(compass.scores["area"].truth).all()


def test_auto_asks_for_masks_before_training():
    run = trainer(CompassCallback("auto"))
    with pytest.raises(ValueError, match=r"no mask.*target="):
        run.fit(Model(), loader([{"image": case["image"]} for case in TRAIN]))
    assert run.global_step == 0
