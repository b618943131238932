import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import observer, plant
from scipy import stats

import control_gchi2 as gc

SYS = plant(0.5 * np.eye(2), np.eye(2), dt=0.25, outputs=["flow", "cost $_$"])
DETECTOR = SYS.tune_detector(
    1e-3, sensor_noise=observer("two_outputs").sensor_noise, process_noise=[0.1, 0.1]
)
RESIDUAL = gc.residual_distribution(DETECTOR.observer)


def curve(plot, label):
    return next(
        line for line in plot.axes[-1, 0].lines if line.get_label() == label
    ).get_xydata()


def test_a_long_response_is_thinned_but_keeps_its_extremes():
    y = gc.simulate(DETECTOR.observer, 1_000_000, rng=0).outputs
    y[0, 777_777], y[:, 5000:9000] = 400, np.nan
    response = DETECTOR.run(y, 0)
    plot = response.plot()
    plot.figure.canvas.draw()
    assert isinstance(plot, ct.ControlPlot)
    assert plot.axes.shape == (3, 1)
    assert "flow" in plot.axes[0, 0].get_ylabel()
    assert plot.axes[2, 0].get_xlabel() == "Time [s]"
    drawn = plot.lines[2, 0][0].get_xydata()
    assert len(drawn) < 10_000
    assert np.nanmax(drawn[:, 1]) == np.nanmax(response.statistic)
    assert drawn[np.nanargmax(drawn[:, 1]), 0] == pytest.approx(777_777 / 4, rel=2e-3)


def test_plots_draw_on_the_users_axes():
    figure, ax = plt.subplots()
    response = DETECTOR.run(np.zeros((2, 5)), 0)
    assert response.plot(ax=ax, title="mine").figure is figure
    assert ax.get_title() == "mine"
    with pytest.raises(ValueError, match="needs 3"):
        response.plot(ax=[ax, ax])


@pytest.mark.parametrize("log", [False, True])
def test_density_plot_of_quantised_samples(log):
    samples = np.round(np.random.default_rng(0).normal(0, 2, 20_000))
    plot = gc.density_plot(gc.GMMNoise.gaussian(4), samples, log=log)
    x, density = curve(plot, "mixture").T
    np.testing.assert_allclose(density, stats.norm.pdf(x, scale=2))
    heights, edges, _ = plot.axes[0, 0].patches[0].get_data()
    np.testing.assert_allclose(
        heights, np.diff(stats.norm.cdf(edges, scale=2)), atol=0.01
    )


def test_statistic_plot_and_ellipse():
    samples = RESIDUAL.sample(20_000, rng=0)
    plot = gc.statistic_plot(RESIDUAL, samples, log=False)
    np.testing.assert_allclose(
        curve(plot, "mixture"), curve(plot, "samples"), atol=0.012
    )
    outline = curve(gc.ellipse_plot(RESIDUAL, 9, samples), "z = 9") - RESIDUAL.mean
    np.testing.assert_allclose(
        (outline @ np.linalg.inv(RESIDUAL.cov) * outline).sum(axis=1), 9
    )
    assert gc.density_plot(RESIDUAL, samples).axes.shape == (2, 1)


def test_several_roc_curves_share_a_figure():
    curves = {
        f"bias {b}": gc.roc_curve(DETECTOR, gc.SensorBias([b, 0]), [1e-3, 0.1])
        for b in (2, 4)
    }
    plot = gc.roc_plot(curves)
    np.testing.assert_allclose(
        curve(plot, "bias 4")[:, 1], curves["bias 4"].detection_rates.value
    )
    assert len(curves["bias 2"].plot(ax=plot.axes[0, 0]).lines[0, 0]) == 3


def test_the_attack_outline_touches_the_support():
    impact = gc.attack_impact(DETECTOR, 30)
    outline = curve(impact.plot(["x[1]", 0]), "mean error")
    assert (outline @ [1, 2]).max() == pytest.approx(impact.support([2, 1]), rel=1e-3)
    assert curve(impact.plot([0]), "mean error")[0, 0] == pytest.approx(
        impact.support([1, 0])
    )
