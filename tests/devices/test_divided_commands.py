"""`predict` and `sample` piece by piece, and the commands that divide their work among processes."""

import json
import os
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.batch import _pieces, _predict, _sample
from survflow.cli import main
from survflow.risk import _term_structure
from survflow.runtime import versions

SMALL_PIECES = [(_pieces, "_ROWS_READ_WHOLE", 10), (_predict, "BLOCK_ROWS", 64), (_sample, "BLOCK_ROWS", 64)]
SMALL_PIECES += [(_term_structure, "_MOST_ROWS", 256)]
IN_A_JOB = """
import json, sys
from survflow.batch import _pieces, _predict, _sample
from survflow.cli import main
from survflow.risk import _term_structure

_pieces._ROWS_READ_WHOLE, _predict.BLOCK_ROWS, _sample.BLOCK_ROWS = 10, 64, 64
_term_structure._MOST_ROWS = 256
sys.exit(json.dumps([main(words.split()) for words in sys.argv[1:]]))
"""
on_loopback = pytest.mark.skipif(
    not socket.gethostbyname(socket.gethostname()).startswith("127."),
    reason="CPU processes talk at the address of the host's name, which is not loopback here",
)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def run_together(*jobs):
    """The status, stdout and stderr of each (arguments of Python, folder, environment)."""
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    how = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen([sys.executable, *words], cwd=folder, env=direct | more, **how)
        for words, folder, more in jobs
    ]
    try:
        with ThreadPoolExecutor() as pool:
            printed = list(pool.map(lambda process: process.communicate(timeout=600), processes))
        return [(process.returncode, *texts) for process, texts in zip(processes, printed, strict=True)]
    finally:
        for process in processes:
            process.kill()


@pytest.fixture
def book(loans, data, tmp_path, monkeypatch):
    """A folder, in which a new label, an extreme score and a missing id each come in late pieces only."""
    monkeypatch.chdir(tmp_path)
    sf.hazards.Weibull().fit(*data).save("model.sf")
    row = np.arange(len(loans))
    book = loans.assign(loan=np.where(row < 100, None, row.astype(str)), age=10 - row // 100, half=row // 450)
    book.loc[[500, 800], ["grade", "score"]] = [["Y", 500], ["Z", 600]]
    book.to_parquet("book", partition_cols=["half"], row_group_size=100)
    book.to_csv("book.csv", index=False)
    return book


def run(words, capsys):
    assert main([*words.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_streamed_folder_gives_the_table_and_the_warnings_of_one_file(book, monkeypatch, capsys):
    whole = run("predict model.sf book.csv --id loan --age age --out whole.parquet", capsys)
    for change in SMALL_PIECES:
        monkeypatch.setattr(*change)
    monkeypatch.setattr(_pieces, "WholeTable", None)
    streamed = run("predict model.sf book --id loan --age age --out streamed.parquet", capsys)
    assert (streamed["times"], streamed["warnings"]) == (whole["times"], whole["warnings"])
    assert "'Y', 'Z'" in whole["warnings"][0] and "in 2 of 900 rows" in whole["warnings"][1]
    found, expected = pd.read_parquet("streamed.parquet"), pd.read_parquet("whole.parquet")
    assert found["loan"].tolist() == book["loan"].tolist()
    pd.testing.assert_frame_equal(found.iloc[:, 1:], expected.iloc[:, 1:])


def test_an_error_in_a_late_piece_names_its_file_and_leaves_no_output(book, monkeypatch, capsys, tmp_path):
    for change in SMALL_PIECES:
        monkeypatch.setattr(*change)
    book[:3].assign(age=[1, -1, 1]).drop(columns="half").to_parquet("book/half=1/z.parquet")
    assert main(["predict", "model.sf", "book", "--age", "age", "--times", "5", "--out", "out.csv"]) == 2
    assert "column 'age', row 2 of half=1/z.parquet" in capsys.readouterr().err
    assert not list(tmp_path.glob("*out.csv"))


@on_loopback
def test_two_processes_write_what_one_does_and_refuse_unlike_inputs(book, monkeypatch, capsys, tmp_path):
    for change in SMALL_PIECES:
        monkeypatch.setattr(*change)
    commands = [
        "predict model.sf book --id loan --age age",
        "sample model.sf book --n 3 --horizon 20",
        "stress model.sf book --exposure 1 --lgd 0.5 --correlation 0.2 --horizons 12 --n 1000",
        "ecl model.sf book --exposure 1 --lgd 0.5 --year 12 --horizon 24",
    ]
    book.to_parquet("other", partition_cols=["half"], basename_template="{i}.parquet")
    (tmp_path / "adverse.csv").write_text("Date,score\n2025 Q1,10\n2025 Q2,20\n")
    second = shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-second"))
    (second / "adverse.csv").write_text("Date,score\n2025 Q1,90\n2025 Q2,20\n")
    (second / "other/half=1").rename(second / "other/half=2")
    unlike = [f"{commands[3]} --scenarios adverse.csv", "predict model.sf other", commands[1] + " --seed {}"]
    job = f"--json --coordinator 127.0.0.1:{free_port()} --processes 2 --process-id"

    def process(number):
        lines = [
            f"{words.format(number)} {job} {number} --out {k}.csv"
            for k, words in enumerate(commands + unlike)
        ]
        return ["-c", IN_A_JOB, *lines], [tmp_path, second][number], {}

    (_, out, errors), (_, _, others) = run_together(process(0), process(1))
    for text in (errors, others):
        assert text.endswith("[0, 0, 0, 0, 2, 2, 2]\n"), text
        assert all(part in text for part in ("contents in 'adverse.csv'", "in 'other'", "different options"))
    assert not list(second.glob("?.csv"))
    for k, words in enumerate(commands):
        together, end = json.JSONDecoder().raw_decode(out)
        alone, out = run(f"{words} --out alone.csv", capsys), out[end:].lstrip()
        assert (tmp_path / "alone.csv").read_bytes() == (tmp_path / f"{k}.csv").read_bytes()
        assert alone.get("warnings") == together.get("warnings")
        if words.startswith("stress"):
            assert [0.4 < device["share"] < 0.6 for device in together["devices"]] == [True] * 2


@on_loopback
def test_a_dead_or_absent_peer_ends_the_job_and_unlike_tasks_of_srun_work_apart(book, tmp_path):
    """Three jobs at once, since they mostly wait. JAX finds the last one's coordinator."""
    words = ["-m", "survflow", "predict", "model.sf", "book.csv", "--times", "5", "--out"]
    lone, short, port = (f"127.0.0.1:{free_port()}" for _ in range(3))
    dies = "import os, survflow as sf; sf.join_job(%r, 2, 1); sf.runtime.exchange(%s); os._exit(9)"
    dies = "import survflow.runtime; " + dies % (
        short,
        {name: versions()[name] for name in ("survflow", "jax")},
    )
    flags = "--processes 2 --process-id 0 --coordinator"
    srun = {"JOB_ID": 1, "NTASKS": 2, "STEP_NUM_TASKS": 2, "STEP_NUM_NODES": 2, "LOCALID": 0}
    srun = {f"SLURM_{name}": str(value) for name, value in srun.items()}
    srun |= {"SLURM_STEP_NODELIST": "127.0.0.[1-2]", "SLURMD_NODENAME": "127.0.0.1"}
    srun["JAX_COORDINATOR_PORT"] = port.partition(":")[2]
    absent, dead, _, *tasks = run_together(
        ([*words, "never.csv", *flags.split(), lone, "--wait-seconds", "1"], tmp_path, {}),
        ([*words, "never.csv", *flags.split(), short], tmp_path, {}),
        (["-c", dies], tmp_path, {}),
        *(([*words, f"{k}.csv"], tmp_path, srun | {"SLURM_PROCID": k}) for k in "01"),
    )
    assert absent[0] and "Gave up waiting for all 2 processes to join" in absent[2]
    assert dead[0] and "has ended early" in dead[2]
    assert not (tmp_path / "never.csv").exists()
    assert [task[0] for task in tasks] == [0, 0], tasks
    assert [len(pd.read_csv(f"{k}.csv")) for k in "01"] == [len(book)] * 2


def test_bands_are_the_models_own_and_follow_the_age(book, data, capsys):
    model, new = sf.load("model.sf"), book[:5]
    new.assign(zero=0).to_csv("new.csv", index=False)
    plain, newborn, seasoned = (
        pd.DataFrame(run(f"predict model.sf new.csv --times 12 --band 0.9 {age}", capsys)["table"])
        for age in ("", "--age zero", "--age age")
    )
    ends = ["survival_12_lower", "survival_12_upper"]
    np.testing.assert_allclose(plain[ends], np.hstack(model.credible_band(new, [12], level=0.9)))
    np.testing.assert_allclose(newborn[ends], plain[ends], atol=0.01)  # from fewer draws
    draws = [d.survival([22]) / d.survival([10]) for d in model.posterior_distributions(new)]
    np.testing.assert_allclose(seasoned[ends], np.quantile(draws, [0.05, 0.95], axis=0)[:, :, 0].T)
    sf.censoring.KaplanMeier().fit(*data).save("marginal.sf")
    assert main(["predict", "marginal.sf", "new.csv", "--band", "0.9"]) == 2
    assert "no credible bands" in capsys.readouterr().err


def test_the_median_can_be_left_out(book, capsys):
    full, short = (
        run(f"predict model.sf book.csv --times 12 {flag}", capsys) for flag in ("", "--no-median")
    )
    assert short["table"] == [{"survival_12": row["survival_12"]} for row in full["table"]]


def test_a_chance_of_exactly_zero_is_told(data, book, capsys):
    y = sf.outcome(data[1]["time"], data[1]["event"] & (data[1]["time"] < 8))
    sf.hazards.Cox().fit(data[0], y).save("cox.sf")
    warned = run("predict cox.sf book.csv --times 5 --age age --out out.csv", capsys)["warnings"]
    assert any("exactly 0 for 300 of 900 rows" in warning for warning in warned)
