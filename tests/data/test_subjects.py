import numpy as np
import pytest

import survflow as sf
from survflow.cli import main
from survflow.data import check_subjects

pytestmark = pytest.mark.filterwarnings("error::survflow.SurvflowWarning")

generator = np.random.default_rng(0)
subject = np.repeat(np.arange(60), 4)
last, gaps = np.arange(240) % 4 == 3, generator.exponential(size=(60, 4))
stop = gaps.cumsum(axis=1).ravel()
start, ending = stop - gaps.ravel(), last & (subject % 3 == 0)
some = generator.random(240) < 0.5


@pytest.mark.parametrize("times", [stop, np.arange(240) % 4 + 1], ids=["visits", "months"])
def test_a_panel_without_entry_is_told(times):
    with pytest.warns(sf.SurvflowWarning, match="successive periods"):
        sf.censoring.NelsonAalen().fit(None, sf.outcome(times, ending, subject=subject))


def test_the_command_line_tells_it_once(tmp_path, capsys):
    rows = np.c_[subject, stop, ending, generator.normal(size=240)]
    np.savetxt(tmp_path / "p.csv", rows, "%g", ",", header="id,t,e,x", comments="")
    main(
        f"fit {tmp_path}/p.csv --time t --event e --subject id --model weibull --out {tmp_path}/m.sf".split()
    )
    assert capsys.readouterr().err.count("--entry") == 1


@pytest.mark.parametrize("rows", [np.r_[0:240, 5], np.r_[0:240, 0:240]], ids=["one", "all"])
def test_repeated_rows_overlap(rows):
    with pytest.warns(sf.SurvflowWarning, match="overlap in time"):
        check_subjects(sf.outcome(stop, ending, entry=start, subject=subject)[rows])


def test_rows_after_a_final_event_are_told():
    y = sf.outcome([2, 5, 3, 6, 6], cause=[1, 2, 2, 0, 0], entry=[0, 2, 0, 0, 0], subject=[1, 1, 2, 3, 4])
    with pytest.warns(sf.SurvflowWarning, match=r"1 subject, at \(2, 5\], go on after an event"):
        sf.censoring.AalenJohansen().fit(None, y)
    with pytest.warns(sf.SurvflowWarning, match="with KaplanMeier the first event is the end"):
        sf.censoring.KaplanMeier().fit(None, sf.outcome(stop, some, entry=start, subject=subject))


def test_panels_recurrent_events_landmarks_and_clusters_pass():
    check_subjects(sf.outcome(stop, ending, entry=start, subject=subject), "KaplanMeier")
    sf.censoring.NelsonAalen().fit(None, sf.outcome(stop, some, entry=start, subject=subject))
    check_subjects(sf.outcome(stop[subject * 4] + np.arange(240) % 4, subject % 3 == 0, subject=subject))
    for entry in (None, gaps.ravel() / 10):
        check_subjects(sf.outcome(gaps.ravel(), some, entry=entry, subject=subject), "KaplanMeier")
    check_subjects(sf.outcome(np.where(ending, gaps.ravel(), 10), ending, subject=subject))
