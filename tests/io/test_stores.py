"""Tables, models and outputs at s3:// addresses, against a store on loopback."""

import json
import logging
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from moto.server import ThreadedMotoServer
from pyarrow import fs
from r_cohort import tied_cohort

import survflow as sf
from survflow.cli import main
from survflow.io import content_digest
from survflow.storage import Address

D = tied_cohort()[["time", "event", "age", "site"]]
FIT = "--time time --event event --model cox --features age"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Arrow's own view of a bucket, which holds a copy of the folder loans."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if re.match(r"(?i)AWS_|.*_proxy$", name)]:
            patch.delenv(name)
        own = {
            "ENDPOINT_URL": endpoint,
            "ACCESS_KEY_ID": "made",
            "SECRET_ACCESS_KEY": "up",
            "REGION": "us-east-1",
        }
        for name, value in (own | {"EC2_METADATA_DISABLED": "true"}).items():
            patch.setenv(f"AWS_{name}", value)
        patch.chdir(tmp_path_factory.mktemp("stores"))
        store = fs.S3FileSystem(endpoint_override=endpoint, allow_bucket_creation=True)
        store.create_dir("bank")
        D.to_parquet("loans", partition_cols=["site"])
        Path("loans/_SUCCESS").touch()
        fs.copy_files(os.path.abspath("loans"), "bank/loans", destination_filesystem=store)
        yield store
        assert not Path("s3:").exists()
    server.stop()


@pytest.mark.parametrize("name", ["a b.csv.gz", "new/a.parquet", "a.xlsx"])
def test_a_table_comes_back_as_from_a_disk(store, name):
    local = Path(name).name
    for place in (f"s3://bank/{name}", local):
        sf.io.write_table(D, place)
    pd.testing.assert_frame_equal(sf.io.read_table(f"s3://bank/{name}"), sf.io.read_table(local))


@pytest.mark.parametrize("name", ["loans", "loans/", "loans/site=n*", "lo*/**/*.parquet", "loans/site=north"])
def test_folders_and_patterns_are_those_of_a_disk(store, name):
    pd.testing.assert_frame_equal(sf.io.read_table(f"s3://bank/{name}"), sf.io.read_table(name))
    assert content_digest(f"s3://bank/{name}") == content_digest(name)


def test_commands_take_addresses(store, capsys):
    for place in ("s3://bank/", ""):
        assert main(f"fit {place}loans {FIT} --out {place}m.sf --json".split()) == 0
        assert json.loads(capsys.readouterr().out)["out"] == f"{place}m.sf"
        assert main(f"predict {place}m.sf {place}loans --times 5 --out {place}p.csv".split()) == 0
        capsys.readouterr()
    assert store.open_input_file("bank/p.csv").read() == Path("p.csv").read_bytes()
    np.testing.assert_array_equal(sf.load("s3://bank/m.sf").coef_, sf.load("m.sf").coef_)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"fit s3://bank/none.csv {FIT} --out m.sf", "no file at s3://bank/none.csv"),
        (f"fit loans {FIT} --out s3://nowhere/m.sf", "no such bucket"),
        (f"fit loans {FIT} --out s3://bank/loans", "is a folder"),
        (f"fit s3://bank/a.csv {FIT} --out s3://bank/a.csv", "would overwrite"),
        ("predict s3://bank/none.sf loans", "no model file at s3://bank/none.sf"),
        ("demo --out s3://bank/demo", "needs a folder on a disk"),
    ],
)
def test_refusals(store, capsys, words, message):
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("mark", ["_delta_log/0.json", "metadata/v1.metadata.json"])
def test_no_part_of_a_versioned_table_is_read(store, mark):
    root = f"bank/versioned{len(mark)}"
    store.open_output_stream(f"{root}/t/{mark}").close()
    D.to_parquet(f"{root}/t/year=1/0.parquet", filesystem=store)
    for name in ("", "/t", "/t/year=1", "/t/*/*.parquet"):
        with pytest.raises(sf.InputError, match="deleted rows"):
            sf.io.read_table(f"s3://{root}{name}")


def test_a_failed_write_leaves_the_old_object_and_a_failed_upload_the_file(store, monkeypatch, tmp_path):
    sf.io.write_table(D[:2], "s3://bank/kept.csv")
    with pytest.raises(sf.InputError, match="differ in their columns"):
        sf.io.write_table(iter([D, D[["age"]]]), "s3://bank/kept.csv")
    assert len(sf.io.read_table("s3://bank/kept.csv")) == 2
    upload = Address.upload
    monkeypatch.setattr(Address, "upload", lambda _, file: upload(Address("s3://gone/kept.csv"), file))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(sf.InputError, match="is kept as"):
        sf.io.write_table(D, "s3://bank/kept.csv")
    assert len(pd.read_csv(next(tmp_path.glob("*/kept.csv")))) == len(D)
