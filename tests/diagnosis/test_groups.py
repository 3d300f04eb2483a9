import os
import signal
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import pyrdiag as rd


def grouped(groups=6, size=25):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"g": np.tile(np.arange(groups), size), "x": rng.normal(size=groups * size)}
    )
    return data.assign(y=data.g * data.x + rng.normal(size=len(data)))


def test_each_group_gets_its_own_fit():
    data = grouped()
    table = rd.by_group(rd.lm, data, by="g", formula="y ~ x")
    expected = [np.polyfit(rows.x, rows.y, 1)[::-1] for _, rows in data.groupby("g")]
    assert_allclose(table["estimate"], np.ravel(expected))
    assert table["g"].tolist() == np.repeat(range(6), 2).tolist()
    assert table["error"].isna().all()


def test_a_failure_or_a_warning_is_recorded_and_the_rest_are_kept():
    data = grouped()
    data.loc[data.g == 2, "x"] = np.nan
    data.loc[data.g == 4, "y"] = 1.0
    with pytest.warns(rd.PyrdiagWarning, match="1 of 6 groups failed"):
        table = rd.by_group(lambda rows: rd.lm("y ~ x", rows), data, by="g", table="glance")
    assert table["error"].notna().tolist() == [0, 0, 1, 0, 0, 0]
    assert "No rows are left" in table["error"][2]
    assert table["warning"].notna().tolist() == [0, 0, 0, 0, 1, 0]
    assert table["nobs"].dropna().tolist() == [25] * 5


def test_missing_keys_form_a_group_and_names_do_not_clash():
    data = pd.DataFrame({"value": ["a", None, "a", "b"], "k": [1, 1, 1, 2], "x": [1, 2, 4, 8]})
    table = rd.by_group(lambda rows: rows.x.sum(), data, by=["value", "k"])
    assert table["result_value"].tolist() == [5, 8, 2]
    assert table["value"].isna().tolist() == [False, False, True]


def test_random_results_do_not_depend_on_the_workers():
    options = {"by": "g", "formula": "y ~ x", "n_resamples": 199, "rng": 3}
    alone = rd.by_group(rd.linearity_test, grouped(), **options)
    pd.testing.assert_frame_equal(
        alone, rd.by_group(rd.linearity_test, grouped(), n_jobs=2, **options)
    )
    assert alone["seed"].is_unique


@pytest.mark.filterwarnings("ignore::pyrdiag.errors.PyrdiagWarning")
def test_a_dask_cluster_gives_the_same_results_although_a_worker_dies(tmp_path):
    data, mark, parent = grouped(groups=40), tmp_path / "killed", os.getpid()

    def test_or_die(data, rng):
        if data["g"].iloc[0] == 20 and os.getpid() != parent and not mark.exists():
            mark.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return rd.linearity_test("y ~ x", data, n_resamples=199, rng=rng)

    def work():
        few = data[data.g == 1]
        return (
            rd.by_group(test_or_die, data, by="g", rng=1),
            rd.linearity_test("y ~ x", few, errors="wild", rng=1).resamples,
            pd.DataFrame([rd.amsc(rd.lm("y ~ x", few), rng=1).gdf]),
        )

    expected = work()
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path),
        ) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        on_cluster = work()
    assert int(mark.read_text()) != parent
    for ours, theirs in zip(expected, on_cluster, strict=True):
        pd.testing.assert_frame_equal(ours, theirs)


LONG_WORK = """
import numpy as np, pyrdiag as rd
x = np.arange(200.0)
data = {"x": x, "y": np.cos(x)}
rd.linearity_test("y ~ x", data, n_resamples=10_000_000, errors="wild", n_jobs=2)
"""


def test_long_work_shows_a_bar_and_stops_at_ctrl_c():
    terminal = os.environ | {
        "TTY_COMPATIBLE": "1",
        "FORCE_COLOR": "1",
        "TTY_INTERACTIVE": "1",
        "TERM": "xterm",
    }
    with subprocess.Popen(
        [sys.executable, "-c", LONG_WORK],
        stderr=subprocess.PIPE,
        env=terminal,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        shown = b""
        while b"Resampling" not in shown and process.poll() is None:
            shown += process.stderr.read1()
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert b"Resampling" in shown
    assert b"KeyboardInterrupt" in rest
    assert b"100%" not in rest
