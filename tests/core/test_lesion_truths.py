"""Which lesions a mask has, where they are, and what their truths are."""

import numpy as np
import pytest
from scipy import ndimage
from spots import drawn, evaluated, masks_of, parts, shared_by_hand

from lightning_compass import Area, Calibrator, Count, Diameter, Lesions, Prediction, Volume
from lightning_compass.measure.lesions import finder

pytestmark = pytest.mark.filterwarnings("ignore::lightning_compass.CompassWarning")  # these scans are few and odd


@pytest.mark.parametrize(
    ("predicted", "true", "truths", "missed"),
    [
        pytest.param(".######...", "###..###..", [6], 0, id="merged"),
        pytest.param("###....#..", "#########.", [5, 4], 0, id="split"),
        pytest.param("###...##..", ".###......", [3, 0], 0, id="false"),
        pytest.param("##........", "###..#..##", [3], 2, id="missed"),
        pytest.param("##........", "..###.....", [0], 1, id="beside it is not on it"),
        pytest.param("#.....###.", "######....", [0, 6], 0, id="a nearer lesion that does not overlap"),
        pytest.param("#..#######", "####.##.##", [6, 2], 0, id="merged and split at once"),
        pytest.param("..........", "##..#.....", [], 2, id="nothing predicted"),
    ],
)
def test_the_truth_of_each_kind_of_error(predicted, true, truths, missed):
    table, counts = evaluated([drawn(predicted, "." * 10)], [drawn(true, "." * 10)])
    assert table.truth.tolist() == truths
    assert counts == [missed]


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("min_size", [1, 4])
@pytest.mark.parametrize(
    ("shape", "connectivity"),
    [((37, 29), 1), ((37, 29), None), ((19, 12, 9), 1), ((19, 12, 9), 2), ((9, 19, 12), None)],
)
def test_lesions_and_truths_equal_brute_force(shape, connectivity, min_size, order):
    random = np.random.default_rng(len(shape) + min_size)
    spacing = random.uniform(0.5, 3, len(shape))

    def field():
        values = ndimage.gaussian_filter(random.normal(size=shape), 1.2)
        return values / values.std()

    truths = [field() for _ in range(4)]
    predicted = [np.asarray(true + field() + 0.5 * random.normal(size=shape) > 2, order=order) for true in truths]
    truths = [np.asarray(true > 1.1, order=order) for true in truths]
    lesions = Lesions(min_size=min_size, connectivity=connectivity)
    table, counts = evaluated([Prediction(mask, spacing=spacing) for mask in predicted], truths, lesions)

    assert (table.truth == 0).any()
    for case, (mask, true) in enumerate(zip(predicted, truths, strict=True)):
        rows, expected = table[table.case == str(case)], parts(mask, min_size, connectivity)
        least, most, missed = shared_by_hand(mask, true, min_size, connectivity, spacing)
        assert rows.lesion.tolist() == list(range(1, len(expected) + 1))
        assert rows.estimate.tolist() == [len(part) for part in expected]
        assert rows[list("ijk"[: len(shape)])].to_numpy() == pytest.approx(np.array([p.mean(0) for p in expected]))
        assert ((least <= rows.truth) & (rows.truth <= most)).all()
        assert counts[case] == missed
        on_a_lesion = {tuple(index) for part in expected for index in part}
        overlapped = [part for part in parts(true, 1, connectivity) if on_a_lesion & set(map(tuple, part))]
        assert rows.truth.sum() == sum(map(len, overlapped))


def test_small_parts_are_dropped_before_the_truth_is_shared():
    predicted, true = drawn("####..#...#...###.", "." * 18), drawn("#######..###..#..#", "." * 18)
    table, counts = evaluated([predicted], [true], Lesions(min_size=3))
    assert table.estimate.tolist() == [4, 3]
    assert table.truth.tolist() == [7, 1]  # a small true part is still something
    assert counts == [1]  # a speck does not find the second true lesion, and the last is too small to count


def test_the_nearest_lesion_is_the_nearest_in_millimetres():
    true = drawn("#####", "#....", "#....")
    predicted = drawn("...##", ".....", "#....")
    for spacing, truths in (((1, 4), [3, 4]), ((4, 1), [5, 2])):
        assert evaluated([Prediction(predicted, spacing=spacing)], [true])[0].truth.tolist() == truths


def test_a_physical_least_size_follows_each_scans_spacing():
    mask = drawn("##..###", ".......")
    cases = [Prediction(mask, spacing=step) for step in (1.0, 2.0, 0.5)]
    table, _ = evaluated(cases, [mask] * 3, Lesions(Area(unit="mm2"), min_size="3 mm2"))
    assert list(zip(table.case, table.estimate, strict=True)) == [("0", 3), ("1", 12), ("1", 8)]


@pytest.mark.parametrize("in_plane", [False, True])
def test_a_lesions_diameter_is_that_of_a_mask_with_it_alone(in_plane):
    (mask,), _ = masks_of(1, seed=3, shape=(20, 20, 12), most=6)
    mask[0, 0:6, 0] = True  # one with a single slice
    diameter = Diameter(unit="mm", in_plane=in_plane)
    table, _ = evaluated([Prediction(mask, spacing=(3, 1, 1))], [mask], Lesions(diameter))
    alone = []
    for part in parts(mask):
        alone.append(Prediction(np.zeros_like(mask), spacing=(3, 1, 1)))
        alone[-1].mask[tuple(part.T)] = True
    expected = Calibrator(diameter).calibrate(alone, [own.mask for own in alone]).scores["diameter"].estimate
    assert len(expected) > 2
    assert table.estimate.tolist() == pytest.approx(expected.tolist())
    assert table.truth.tolist() == table.estimate.tolist()


def test_the_centre_is_in_millimetres_where_there_is_an_affine():
    mask = np.zeros((8, 8, 6), dtype=bool)
    mask[2:4, 5, 1:4] = True
    affine = np.array([[0, -2.0, 0, 10], [1, 0, 0, 20], [0, 0, 3, 30], [0, 0, 0, 1]])
    table, _ = evaluated([Prediction(mask, affine=affine), Prediction(mask, spacing=2.0)], [mask] * 2)
    assert table[["i", "j", "k", "x_mm", "y_mm", "z_mm"]].iloc[0].tolist() == [2.5, 5, 2, 0, 22.5, 36]
    assert table.x_mm.isna().tolist() == [False, True]
    assert "x_mm" not in evaluated([Prediction(mask, spacing=2.0)], [mask])[0]


def test_the_truth_beyond_a_cropped_prediction_counts():
    true = np.zeros((20, 12, 10), dtype=np.uint8)
    true[2:12, 4:6, 4:6] = true[17:19, 9:11, 7:9] = 1
    affine = np.diag([1.0, 2, 3, 1])
    moved = affine.copy()
    moved[:3, 3] = affine[:3, :3] @ [6, 3, 3]
    cropped = Prediction(true[6:14, 3:8, 3:7], affine=moved)
    table, counts = evaluated([cropped], [Prediction(true, affine=affine)], metric=Volume(unit="mm3"))
    assert table[["estimate", "truth"]].to_numpy().tolist() == [[6 * 24, 6 * 40]]
    assert counts == [1]


def test_a_cropped_prediction_far_from_its_cropped_truth_is_false_and_misses_it():
    block, affine = np.ones((3, 3, 3), dtype=np.uint8), np.diag([1.0, 2, 3, 1])
    elsewhere = affine.copy()
    elsewhere[:3, 3] = [40, 40, 30]
    cases = [Prediction(block, affine=affine)], [Prediction(block, affine=elsewhere)]
    table, counts = evaluated(*cases, metric=Volume(unit="mm3"))
    assert (table.truth.tolist(), counts) == ([0], [1])

    whole = [Prediction(np.pad(block, 5), affine=own) for own in (affine, elsewhere)]
    with pytest.raises(ValueError, match="No calibration case has a true mask for its lesions"):
        evaluated(whole[:1], whole[1:], metric=Volume(unit="mm3"))


def test_a_truth_with_thinner_slices_keeps_its_thin_lesions_and_their_sizes():
    true, predicted = np.zeros((30, 12, 18), dtype=np.uint8), np.zeros((30, 12, 6), dtype=np.uint8)
    for index in range(6):
        true[4 * index : 4 * index + 3, 1:5, 3 + index] = 1  # 12 mm³ each, and most lie between two thick slices
    true[28, 10, 0] = 1  # too small to count
    fine = np.eye(4)
    fine[0, 3] = 0.01  # the identity would stand for no geometry
    true[5:9, 7:10, 5:10] = predicted[5:9, 7:10, 2] = 1
    cases = [Prediction(predicted, affine=np.diag([1.0, 1, 3, 1]))], [Prediction(true, affine=fine)]
    table, counts = evaluated(*cases, Lesions(min_size="10 mm3"), metric=Volume(unit="mm3"))
    assert table[["estimate", "truth"]].to_numpy().tolist() == [[36, 60]]
    assert counts == [6]
    with pytest.raises(ValueError, match="pixels are not comparable"):
        evaluated(*cases, metric=Count())


def boxes_on_grid(spacing, *boxes):
    """A scan of 24 x 24 x 30 mm. Each box is a pair of corners in millimetres."""
    spacing = np.array(spacing, dtype=float)
    mask = np.zeros(np.rint([24, 24, 30] / spacing).astype(int), dtype=np.uint8)
    for box in boxes:
        starts, stops = np.rint(box / spacing).astype(int)
        mask[tuple(map(slice, starts, stops))] = 1
    affine = np.diag([*spacing, 1])
    affine[:3, 3] = spacing / 2
    return Prediction(mask, affine=affine)


@pytest.mark.parametrize("true_spacing", [(1, 1, 3), (2, 2, 3), (1, 1, 1), (0.5, 2, 1.5)])
@pytest.mark.parametrize(("min_size", "missed"), [(10, 1), (16, 1), (17, 0), ("48 mm3", 1), ("49 mm3", 0)])
def test_a_least_size_in_voxels_is_in_the_predictions_on_any_grid(true_spacing, min_size, missed):
    found = (2, 2, 3), (10, 10, 12)
    of_16_voxels = (16, 16, 21), (20, 20, 24)
    cases = [boxes_on_grid((1, 1, 3), found)], [boxes_on_grid(true_spacing, found, of_16_voxels)]
    assert evaluated(*cases, Lesions(min_size=min_size), metric=Volume(unit="mm3"))[1] == [missed]


@pytest.mark.parametrize("height", range(8, 17))
def test_a_thin_lesion_is_found_anywhere_within_a_thick_true_slice_and_nowhere_else(height):
    predicted = boxes_on_grid((1, 1, 1), ((5, 5, height), (11, 11, height + 1)))
    true = boxes_on_grid((1, 1, 5), ((4, 4, 10), (12, 12, 15)))
    table, counts = evaluated([predicted], [true], metric=Volume(unit="mm3"))
    assert (table.truth.tolist(), counts) == (([320], [0]) if 10 <= height < 15 else ([0], [1]))


@pytest.mark.parametrize("seed", range(5))
def test_a_coarse_truth_misses_what_it_does_when_repeated_onto_the_predictions_grid(seed):
    random = np.random.default_rng(seed)
    predicted, true = boxes_on_grid((1, 1, 1)), boxes_on_grid((2, 1, 3))
    predicted.mask[:] = random.random(predicted.mask.shape) < 0.03
    true.mask[:] = random.random(true.mask.shape) < 0.03
    repeated = true.mask.repeat(2, axis=0).repeat(3, axis=2)
    missed = [part for part in parts(repeated) if not predicted.mask[tuple(part.T)].any()]
    table, counts = evaluated([predicted], [true], metric=Volume(unit="mm3"))
    assert counts == [len(missed)]
    assert table.truth.sum() == repeated.sum() - sum(map(len, missed)) > 0


def test_lesions_in_voxels_are_refused_on_another_grid():
    box = (2, 2, 3), (10, 10, 12)
    cases = [boxes_on_grid((1, 1, 3), box)], [boxes_on_grid((1, 1, 1), box)]
    with pytest.raises(ValueError, match="pixels are not comparable"):
        evaluated(*cases, Lesions(Volume()), metric=Volume(unit="mm3"))


def test_a_lesion_on_ignored_pixels_has_no_truth():
    predicted = drawn("###.###.###.###", "." * 15)
    true = np.array([[1, 9, 9, 0, 9, 9, 0, 0, 9, 0, 0, 0, 0, 0, 0], [0] * 15])
    table, _ = evaluated([predicted], [true], metric=Area(ignore_index=9))
    assert table.truth.fillna(-1).tolist() == [1, -1, 0, 0]
    assert np.isfinite(table.upper).all()


def test_metrics_that_name_no_class_take_the_whole_cases_structure():
    labels = np.array([[1, 1, 0, 2, 2, 2, 0, 2], [0] * 8])
    true = np.where(np.arange(8) == 5, 255, labels)
    table, _ = evaluated([labels], [true], Lesions({"a": Area(), "d": Diameter()}), metric=Area(2, ignore_index=255))
    assert table.query("metric == 'a'")[["estimate", "truth"]].to_numpy().tolist() == [[3, 2], [1, 1]]


def test_the_default_is_the_size_of_the_measured_structure_in_its_unit():
    labels = np.array([[1, 1, 0, 2, 2, 2, 0, 2], [0] * 8])
    cases = [Prediction(labels, spacing=2.0)]
    table, _ = evaluated(cases, [labels], metric=Area(2, unit="mm2"))
    assert table[["metric", "estimate", "unit"]].to_numpy().tolist() == [["area", 12, "mm²"], ["area", 4, "mm²"]]
    table, _ = evaluated(cases, [labels], metric=Count(1))
    assert table[["metric", "estimate", "unit"]].to_numpy().tolist() == [["area", 2, "px"]]
    table, _ = evaluated(cases, [labels], Lesions(Area(2)), metric=Area(1))
    assert table.estimate.tolist() == table.truth.tolist() == [3, 1]


def test_a_mask_of_noise_alone_makes_every_lesion_false():
    predicted, truths = masks_of(6)
    truths = [255 * true.astype(np.uint8) for true in truths]
    truths[0][:] = 0
    truths[0][::2, ::2] = 3  # as JPEG leaves in a black picture
    table, counts = evaluated([Prediction(logits=np.float32(mask[None]) - 0.5) for mask in predicted], truths)
    assert table[table.case == "0"].truth.tolist() == [0] * len(parts(predicted[0]))
    assert counts[0] == 0


def test_thousands_of_specks_finish_and_more_are_refused_by_min_size(monkeypatch):
    mask = np.zeros((100, 120), dtype=bool)
    mask[::2, ::2] = True
    table, _ = evaluated([mask], [np.ones_like(mask)])
    assert len(table) == 3000
    assert table.truth.sum() == mask.size

    monkeypatch.setattr(finder, "MAX_LESIONS", 2999)
    with pytest.raises(ValueError, match=r"case 0 .* over 2,999 lesions.* min_size"):
        evaluated([mask], [mask])
    assert evaluated([mask], [mask], Lesions(min_size=2))[0].empty
