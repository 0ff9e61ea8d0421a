import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import confusion_matrix

from nsktr_jax import Preparation, plots
from nsktr_jax.data.cube.axes import Axis
from nsktr_jax.data.cube.record import Cube


@pytest.fixture
def ax():
    return Figure().subplots()


def test_factors_are_drawn_against_wavelength(planted, ax):
    estimator, wavelengths = planted(outputs=2), np.linspace(400, 900, 6)
    assert plots.plot_factors(estimator, wavelengths=wavelengths, output=1, ax=ax) is ax
    for line, column in zip(ax.lines[1:], estimator.factors_[2][1].T, strict=True):
        np.testing.assert_array_equal(line.get_xydata().T, [wavelengths, column])


@pytest.mark.parametrize(
    ("name", "unit", "title"),
    [(None, None, "wavelength"), (None, "cm-1", "wavenumber (cm⁻¹)"), ("time", "ms", "time (ms)")],
)
def test_an_axis_shows_only_the_unit_that_the_files_gave(planted, ax, name, unit, title):
    estimator, axis = planted((4,)), Axis(name, (0.4, 0.5, 0.6, 0.7), unit, spectral=name is None)
    estimator.preparation_ = Preparation().fit([Cube(np.ones(4), stored_axes=(axis,))])
    plots.plot_factors(estimator, ax=ax)
    assert (ax.get_xlabel(), tuple(ax.lines[1].get_xdata())) == (title, axis.coordinates)


def test_no_line_crosses_missing_bands(planted, ax):
    line = plots.plot_factors(planted(), wavelengths=[400, 410, 420, 800, 810, 820], ax=ax).lines[1]
    np.testing.assert_array_equal(line.get_xdata(), [400, 410, 420, np.nan, 800, 810, 820])


@pytest.mark.parametrize(("shape", "modes"), [((4, 3), (0, 1)), ((4, 3, 6), (2, 0)), ((2, 3, 4, 5), (1, -1))])
def test_a_map_shows_the_largest_coefficients(planted, ax, shape, modes):
    estimator = planted(shape)
    shown = plots.plot_coefficients(estimator, modes, ax=ax).images[0].get_array()
    assert shown.shape == (shape[modes[0]], shape[modes[1]])
    for (row, column), value in np.ndenumerate(shown):
        index = [slice(None)] * len(shape)
        index[modes[0]], index[modes[1]] = row, column
        assert value == max(np.ravel(estimator.coef_[tuple(index)]), key=abs)


def test_lines_hold_their_values(planted):
    estimator, (first, second, third) = planted((5,), outputs=2), Figure().subplots(3)
    assert (plots.plot_coefficients(estimator, ax=first).lines[-1].get_ydata() == estimator.coef_[0]).all()
    assert plots.plot_convergence(estimator, output=1, ax=second).lines[0].get_ydata().tolist() == [4, 3, 2.5]
    assert plots.plot_predictions([1, 2], [3, 4], ax=third).collections[0].get_offsets().tolist() == [
        [1, 3],
        [2, 4],
    ]


@pytest.mark.parametrize(("strength", "places"), [([9, 8, 2, 4.0], [8, 2, 4]), ([np.nan] * 4, [1, 2, 3])])
def test_the_tuning_path_has_one_outputs_candidates(planted, ax, strength, places):
    estimator = planted(outputs=2)
    columns = {"output": [0, 1, 1, 1], "rank": [1, 1, 1, 2], "strength": strength, "loss": [9, 3, 1, 2.0]}
    columns |= {"loss_std": [0.1] * 4, "chosen": [True, False, True, False]}
    estimator.cv_results_ = {name: np.array(values) for name, values in columns.items()}
    first, second, ring = plots.plot_tuning(estimator, output=1, ax=ax).lines[:3]
    assert np.vstack([first.get_xydata(), second.get_xydata()]).T.tolist() == [places, [3, 1, 2]]
    assert ring.get_xydata().tolist() == [[places[1], 1]]


def test_confusion_equals_scikit_learns(ax):
    observed, predicted = np.random.default_rng(0).choice(["$a^$", "b", "c"], (2, 50))
    shown = plots.plot_confusion(observed, predicted, ax=ax).images[0].get_array()
    np.testing.assert_array_equal(shown, confusion_matrix(observed, predicted))
    ax.figure.draw_without_rendering()  # fails if the first label is taken for mathematics


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda fitted, ax: plots.plot_factors(fitted, 3, ax=ax), "from 0 to 2"),
        (lambda fitted, ax: plots.plot_factors(fitted, wavelengths=[1, 2], ax=ax), "6 bands"),
        (lambda fitted, ax: plots.plot_convergence(fitted, output=1, ax=ax), "output must be"),
        (lambda fitted, ax: plots.plot_coefficients(fitted, (2, -1), ax=ax), "two different"),
        (lambda fitted, ax: plots.plot_tuning(fitted, ax=ax), "no tuning path"),
        (lambda fitted, ax: plots.plot_predictions([1, 2], [1], ax=ax), "shape"),
        (lambda fitted, ax: plots.plot_predictions([1, 2], [1, np.nan], ax=ax), "NaN"),
    ],
)
def test_mistakes_are_named(planted, ax, draw, cause):
    with pytest.raises(ValueError, match=cause):
        draw(planted(), ax)
