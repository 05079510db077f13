import json

from survflow.cli import demo, main


def test_the_demo_beats_cox_and_ends_with_a_stress_report(tmp_path, capsys, monkeypatch):
    assert main(["demo", "--rows", "4000", "--out", tmp_path, "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["warnings"] == []
    errors = {row["model"]: row["error"] for row in summary["scores"]}
    assert errors["flow"] < min(0.03, errors["Cox"])
    baseline, *stressed, sampled = (row["expected_loss"] for row in summary["losses"])
    assert min(stressed) > baseline and sampled < max(stressed)
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
    assert "recession" in (tmp_path / "stress.html").read_text()
    assert main(["predict", tmp_path / "loans.sf", tmp_path / "book.csv", "--times", "12"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 1001
    monkeypatch.chdir(tmp_path)
    assert main(demo._NEXT.split()[1:]) == 0 and (tmp_path / "score.png").exists()


def test_the_demo_does_not_take_a_file_for_its_folder(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["demo", "--out", tmp_path / "taken"]) == 2
    assert "writes a folder" in capsys.readouterr().err
