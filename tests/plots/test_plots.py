"""What is drawn is the data, in its place."""

import numpy as np
import pytest

from jaxda import grids, plots
from jaxda.learning import ForecastError, Progress
from jaxda.plots.canvas import png


def drawn(axes):
    """The centers of a mesh's cells, and its values."""
    mesh = axes.collections[0]
    corners = mesh.get_coordinates()
    return (corners[1:, 1:] + corners[:-1, :-1]) / 2, mesh.get_array()


@pytest.mark.parametrize("longitudes", [np.arange(0, 360, 30), [170, 175, -180, -175, -170]])
def test_maps_and_stations_agree_across_the_date_line(longitudes):
    grid = grids.LatLon([30, 20, 10], longitudes)
    wave = np.sin(np.radians(grid.points[:, 1])).reshape(grid.shape)
    figure = plots.analysis(0 * wave, wave, grid, stations=[[20, 187]], units="$K")
    centers, values = drawn(figure.axes[1])
    np.testing.assert_allclose(values, np.sin(np.radians(centers[..., 0])), atol=1e-12)
    ((x, y),) = figure.axes[1].collections[1].get_offsets()
    west, east = figure.axes[1].get_xlim()
    assert (x % 360, y) == pytest.approx((187, 20)) and west < x < east
    assert png(figure).startswith(b"\x89PNG")


def test_errors_on_a_ring_share_a_scale_about_zero():
    truth = np.arange(12.0).reshape(3, 4)
    figure = plots.errors(truth, truth + 2, truth - 1, grids.Ring(4), times=[5, 6, 7])
    assert [axes.collections[0].get_clim() for axes in figure.axes[1:3]] == [(-2, 2)] * 2
    centers, values = drawn(figure.axes[2])
    assert list(centers[:, 0, 1]) == [5, 6, 7] and (values == -1).all()
    with pytest.raises(ValueError, match="shape"):
        plots.fields({"x": truth.T}, grids.Ring(4))


def test_a_curvilinear_grid_with_masked_points():
    rows, columns = np.indices((4, 5))
    grid = grids.Curvilinear(50 + rows + 0.3 * columns, columns - 0.3 * rows)
    figure = plots.fields({"t": np.where(rows == columns, np.nan, rows)}, grid)
    assert figure.axes[0].collections[0].get_clim() == (0, 3) and png(figure)


def test_curves_leave_out_gaps():
    (axes,) = plots.curves([1, 2, 3], {"error": [3, np.nan, 1], "none": [np.nan] * 3}).axes
    assert [line.get_xydata().tolist() for line in axes.lines] == [[[1, 3], [3, 1]]]


def test_a_histogram_loses_no_outlier():
    values = np.r_[np.random.default_rng(0).normal(size=2000), 1e6, np.nan]
    (axes,) = plots.departures(values, values / 2).axes
    assert [patch.get_data().values.sum() for patch in axes.patches] == [2001, 2001]
    assert axes.get_xlim()[1] < 10


def test_outer_loops_stand_after_their_inner_iterations():
    inner = np.array([[9, 6, 5, np.nan], [5, 4, np.nan, np.nan]])
    history = {"J": [9, 5, 4], "gradient_norm": [3, 1, 0.1]}
    cost, _ = plots.convergence(history | {"inner_J": inner, "inner_gradient_norm": inner}).axes
    assert cost.lines[-1].get_xydata().tolist() == [[0, 9], [2, 5], [3, 4]]


def test_rejections_are_bars_of_their_counts():
    (axes,) = plots.rejections({"duplicate": 7, "$\\bad$": 2}).axes
    assert [bar.get_width() for bar in axes.patches] == [2, 7] and png(axes.figure)


def test_no_label_is_cut_off():
    long, small = "a name far longer than a legend usually holds", np.array([-1.25e-4, 1.5e-4])
    sphere = grids.LatLon([-30, 30], [0, 180])
    for figure in (
        plots.curves([1, 2], {long: small}, units="kg/kg"),
        plots.rejections({long.upper(): 1_234_567}),
        plots.fields({"a": small, "b": [small, small]}, grids.Ring(2)),
        plots.fields({"p": 101325 + np.eye(2)}, sphere),
    ):
        drawn = figure.get_tightbbox()
        assert (drawn.p0 >= 0).all() and (drawn.p1 <= figure.get_size_inches()).all()


def test_what_is_masked_is_not_drawn():
    rows = [np.ma.masked_values(row, -999) for row in ([1.0, -999, 3], [-999, 5.0, 7])]
    times, grid = np.ma.masked_values([0.0, 1, -999], -999), grids.Ring(3)
    stations = np.ma.masked_values([1.0, -999], -999)
    figure = plots.analysis(np.ones((2, 3)), rows, grid, stations=stations)
    assert drawn(figure.axes[1])[1].tolist() == [[0, None, 2], [None, 4, 6]]
    assert figure.axes[1].collections[1].get_offsets()[:, 0].tolist() == [1]
    figure = plots.fields({"u": [*rows, rows[0]]}, grid, times=times)
    assert drawn(figure.axes[0])[1].tolist() == [[1, None, 3], [None, 5, 7]]
    assert plots.curves(times, {"u": rows[1]}).axes[0].lines[0].get_xydata().tolist() == [[1, 5]]
    labels = plots.departures(rows, rows).axes[0].get_legend_handles_labels()[1]
    assert "mean 4," in labels[0]


def test_a_trainings_figures_show_its_numbers():
    history = [Progress(2, 3.0, np.nan, 0), Progress(4, 1.0, 2.0, 0)]
    each, training, validation = plots.losses(history, [4, 2, None, 1]).axes[0].lines
    assert training.get_xydata().tolist() == [[2, 3], [4, 1]] and len(each.get_xdata()) == 4
    assert validation.get_xydata().tolist() == [[4, 2]]
    error = ForecastError(np.array([1, 2]), {"$a$": np.array([np.nan, 5]), "b": np.ones(2)}, {})
    first, _ = plots.forecast_errors({"after": error}, step=6, lead_units="hours").axes
    assert first.lines[0].get_xydata().tolist() == [[12, 5]] and first.get_title() == r"\$a\$"
