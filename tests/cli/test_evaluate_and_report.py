import base64
import json
import re

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.cli import main

NAME = "<img src=x onerror=alert(1)>"


@pytest.fixture
def loans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("survflow.runtime._cache.enable_compile_cache", lambda: None)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({NAME: rng.normal(size=200), "grade": rng.choice(["A", "B"], 200)})
    latent = rng.exponential([20, 30, 60], (200, 3)) * np.exp(np.outer(table[NAME], [-1, 0, 0]))
    table["months"] = np.ceil(latent.min(axis=1))
    table["status"] = np.array(["default", "<b>prepaid", ""])[latent.argmin(axis=1)]
    table["default"] = (table.status == "default").astype(int)
    table.to_csv("loans.csv", index=False)
    return table


def fit(*outcome):
    words = ["fit", "loans.csv", "--model", "cox", "--time", "months", "--features", f"{NAME},grade"]
    assert main([*words, *outcome, "--out", "loans.sf"]) == 0


def test_evaluate_scores_the_model_beside_its_baselines(loans, capsys):
    fit("--event", "default")
    capsys.readouterr()
    words = ["evaluate", "loans.sf", "loans.csv", "--resamples", "20", "--times", "12,6"]
    assert main([*words, "--train", "loans.csv", "--json", "--out", "scores.csv"]) == 0
    found = json.loads(capsys.readouterr().out)["evaluations"][0]
    scores = pd.DataFrame(found["scores"]).set_index(["metric", "model"]).score
    y, curves = sf.outcome(loans.months, loans.default), sf.load("loans.sf").predict_distribution(loans)
    assert scores["brier", "Model"] == pytest.approx(sf.metrics.integrated_brier_score(y, curves, [6, 12]))
    assert scores["brier", "Cox"] == pytest.approx(scores["brier", "Model"], rel=1e-3)
    assert list(pd.read_csv("scores.csv").score) == pytest.approx(list(scores))
    assert main(words) == 0
    printed = capsys.readouterr().out
    assert f"{scores['brier', 'Kaplan-Meier']:.4f}" in printed
    assert "Kaplan-Meier censoring weights" in printed
    assert main([*words, "--horizon", "9999"]) == 2
    assert "no row was followed beyond" in capsys.readouterr().err


def test_report_has_a_part_for_each_cause_and_keeps_text_as_text(loans, tmp_path):
    fit("--cause", "status")
    assert main(["report", "loans.sf", "loans.csv", "--resamples", "0", "--title", NAME]) == 0
    html = (tmp_path / "report.html").read_text("utf-8")
    assert re.findall("<h2>Scores for the cause (.*)</h2>", html) == ["&lt;b&gt;prepaid", "default"]
    assert NAME not in html
    figures = [base64.b64decode(svg).decode() for svg in re.findall('base64,([^"]+)', html)]
    assert len(figures) == 22
    assert "&lt;img src=x onerror=alert(1)&gt;" in figures[5]
    assert not any(NAME in figure for figure in figures)
