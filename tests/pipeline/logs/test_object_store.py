"""Logs on S3, served by moto on this machine."""

import gzip
from pathlib import Path

import boto3
import pytest
from deltalake import write_deltalake
from moto.server import ThreadedMotoServer

from pipeline.errors import InputError
from pipeline.logs.sources.find import find_logs
from tests.pipeline.forms import CLEAN, TEXT, TYPED, written
from tests.pipeline.studies import Url, ingested, stored_rows


@pytest.fixture(scope="module")
def bucket():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        for name, setting in {
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ENDPOINT_URL": endpoint,
            "NO_PROXY": "127.0.0.1",
        }.items():
            patch.setenv(name, setting)
        bucket = boto3.resource("s3", endpoint_url=endpoint).create_bucket(Bucket="ads")
        for key, content in {
            "whole.csv": CLEAN.encode(),
            "logs/keyword=null/a.parquet": written(TYPED[3:].drop("keyword").write_parquet),
            "logs/x/b.csv.gz": gzip.compress(TEXT[:3].write_csv().encode()),
            "logs/_SUCCESS": b"",
            "cut.parquet": written(TYPED.write_parquet)[:-20],
        }.items():
            bucket.put_object(Key=key, Body=content)
        yield bucket, f"[input]\ns3_endpoint = '{endpoint}'"
    server.stop()


@pytest.mark.parametrize("key", ["whole.csv", "logs", "logs/", "logs/*/?.*", "logs/**"])
def test_objects_read_as_local_files(tmp_path, bucket, key):
    remote = ingested(tmp_path / "remote", Url(f"s3://ads/{key}"), bucket[1])
    assert stored_rows(remote).equals(stored_rows(ingested(tmp_path / "local", CLEAN)))


@pytest.mark.parametrize("url", ["s3://ads/cut.parquet", "s3://ads/absent", "s3://absent/logs"])
def test_a_bad_object_is_named(tmp_path, bucket, url):
    with pytest.raises(InputError, match=url):
        ingested(tmp_path, Url(url), bucket[1])


def test_a_rewritten_object_has_a_new_fingerprint(tmp_path, bucket):
    objects, config = bucket
    objects.put_object(Key="grows.csv", Body=CLEAN.encode())
    settings = ingested(tmp_path, Url("s3://ads/grows.csv"), config).settings

    def fingerprint():
        [file], _ = find_logs(settings, None)
        return file.fingerprint

    before = fingerprint()
    assert fingerprint() == before
    objects.put_object(Key="grows.csv", Body=f"{CLEAN}\n".encode())
    assert fingerprint() != before


def test_a_password_in_a_url_is_refused_and_not_repeated(tmp_path, bucket):
    with pytest.raises(InputError, match="password") as raised:
        ingested(tmp_path, Url("s3://dummy:hunter2@ads/whole.csv"), bucket[1])
    assert "hunter2" not in str(raised.value)


def test_a_delta_table_on_s3_is_read_as_a_table_or_not_at_all(tmp_path, bucket):
    objects, config = bucket
    for rows in (TYPED.with_columns(bid=99.0), TYPED):
        write_deltalake(
            tmp_path / "table", rows.to_arrow(), mode="overwrite", partition_by="keyword"
        )
    for path in filter(Path.is_file, (tmp_path / "table").rglob("*")):
        objects.put_object(Key=f"lake/{path.relative_to(tmp_path)}", Body=path.read_bytes())
    clean = stored_rows(ingested(tmp_path / "local", CLEAN))
    for number, key in enumerate(["lake/table", "lake", "lake/t*"]):
        assert stored_rows(ingested(tmp_path / str(number), Url(f"s3://ads/{key}"), config)).equals(
            clean
        )
    for key in ("lake/table/keyword=null", "lake/table/*", "lake/**/*.parquet"):
        with pytest.raises(InputError, match="lies inside s3://ads/lake/table, which is a Delta"):
            ingested(tmp_path, Url(f"s3://ads/{key}"), config)
