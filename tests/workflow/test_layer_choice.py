import pytest
import torch
from monai.networks.nets import SegResNet, SwinUNETR, UNet
from toys import (
    CALIBRATION,
    TRAIN,
    Model,
    allows_a_poor_fifth,
    allows_odd_structures,
    areas,
    assert_same,
    calibrated,
    lesions,
    loader,
    logged_in_test,
    predicted,
    stacked,
    tolerating,
    trainer,
)

from lightning_compass import Area, CompassCallback, CompassWarning


def ranking_of(model, cases=TRAIN, **arguments):
    compass = CompassCallback("auto", **arguments)
    compass.fit_directions(model, loader(cases))
    assert compass.directions["area"].layer == compass.ranking[0].layer
    return compass.ranking


def test_linear_weighs_the_layers_on_the_way_to_the_logits():
    ranking = ranking_of(Model())
    assert {each.layer for each in ranking} >= {None, "net.middle"}
    assert not {each.layer for each in ranking} & {"net.side", "net.unused"}
    assert ranking[0].width > 0
    assert ranking[0].interval_score > 0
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


def with_errors_by_size(count, seed):
    """The truth is off by a tenth of the estimate, which the logits' own spread does not show."""
    model, cases, generator = Model().eval(), lesions(count, seed), torch.Generator().manual_seed(seed)
    sizes = areas(model(stacked(cases)) > 0)
    truths = (sizes + (1 + sizes.square() / 1000) * torch.randn(count, generator=generator)).clamp(0, 256)
    return [case | {"label": truth} for case, truth in zip(cases, truths, strict=True)]


def auto_with(train, validation, calibration):
    model, compass = Model(), CompassCallback("auto")
    compass.fit_directions(model, loader(train, 50), val_loader=validation and loader(validation, 50))
    compass.calibrate(model, loader(calibration, 50))
    return compass


@allows_a_poor_fifth
@allows_odd_structures
def test_validation_data_teaches_where_the_errors_are():
    validation, calibration, new = (with_errors_by_size(count, seed) for count, seed in ((100, 4), (200, 5), (400, 6)))
    auto, plain = auto_with(TRAIN, validation, calibration), calibrated(Model(), calibration, batch_size=50)
    ours, theirs = (logged_in_test(each, Model(), new) for each in (auto, plain))
    assert auto.directions["area"].spread_model is not None
    assert ours["compass/area/interval_score"] < 0.9 * theirs["compass/area/interval_score"]
    assert 0.84 < ours["compass/area/coverage"] < 0.96


def test_fit_uses_its_own_validation_data():
    validation, model, compass = with_errors_by_size(100, 4), Model(), CompassCallback("auto")
    trainer(compass).fit(model, loader(TRAIN), loader(validation, 50))
    later = CompassCallback("auto")
    later.fit_directions(model, loader(TRAIN), val_loader=loader(validation, 50))
    torch.testing.assert_close(*(each.directions["area"].spread_model.weights for each in (compass, later)))


@pytest.mark.parametrize("shared", [slice(None), slice(3)])
@allows_a_poor_fifth
def test_cases_that_chose_get_the_choice_made_on_training_cases(shared, notices):
    validation = with_errors_by_size(100, 4)
    calibration = with_errors_by_size(60, 5) + validation[shared]
    reused, training_only = auto_with(TRAIN, validation, calibration), auto_with(TRAIN, None, calibration)
    assert "the choice made on training cases is used" in notices.text
    assert reused.ranking == training_only.ranking
    reused.save("state.json")
    (loaded := CompassCallback("auto")).load("state.json")
    assert_same(predicted(loaded, Model()), predicted(training_only, Model()), rtol=0)


def test_with_few_cases_auto_is_the_plain_logits():
    compass = auto_with(TRAIN[:12], lesions(12, seed=4), CALIBRATION)
    assert_same(predicted(compass, Model()), predicted(calibrated(Model()), Model()), rtol=0)


def test_validation_data_with_no_masks_is_passed_over_with_a_warning():
    with pytest.warns(CompassWarning, match="could not use the validation data.*no mask"):
        compass = auto_with(TRAIN, [{"image": case["image"]} for case in lesions(30, 4)], CALIBRATION)
    assert compass.ranking == auto_with(TRAIN, None, CALIBRATION).ranking


def test_metrics_share_backward_passes_and_each_gets_directions(monkeypatch):
    passes, backward = [], torch.autograd.backward
    monkeypatch.setattr(torch.autograd, "backward", lambda *args, **kwargs: passes.append(backward(*args, **kwargs)))
    model, compass = Model(), CompassCallback("auto", {name: Area() for name in "abc"}, n_components=2)
    passes.clear()
    compass.fit_directions(model, loader(TRAIN, 8))
    assert len(passes) == 4
    assert sorted(each.cases for each in compass.directions.values()) == [10, 11, 11]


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
